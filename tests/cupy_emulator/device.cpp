// A pretend CUDA driver, runtime, cuBLAS and cuSPARSE on host memory: two devices with no peer access.
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>
#include <stdio.h>
#include <stdint.h>
#include <string>
#include <vector>
#include <algorithm>
#include <numeric>
enum Attribute { MAX_THREADS = 1, WARP_SIZE = 10, PROCESSORS = 16, CAPABILITY_MAJOR = 75 };
enum Kind { GRID_STRIDE, INDEPENDENT_THREADS, WITH_BARRIERS };
enum ThreadState { READY = 1, AT_BARRIER, FINISHED };
struct emu_dim {
  unsigned x, y, z;
};
struct Kernel {
  void (*run)(void**);
  int kind;
};

// C = al * A * B + be * C in column-major order, with A or B transposed if ta or tb.
template <class T>
static void gemm(int ta, int tb, int m, int n, int k, T al, const T* A, int lda, const T* B, int ldb, T be, T* C,
                 int ldc) {
  for (int64_t j = 0; j < n; j++)
    for (int64_t i = 0; i < m; i++) {
      T s = 0;
      for (int64_t l = 0; l < k; l++)
        s += (ta ? A[l + i * lda] : A[i + l * lda]) * (tb ? B[j + l * ldb] : B[l + j * ldb]);
      C[i + j * ldc] = al * s + (be == 0 ? 0 : be * C[i + j * ldc]);
    }
}
extern "C" {
emu_dim threadIdx, blockIdx, blockDim, gridDim;
unsigned long long emu_lane[1024];
static int current;
int64_t emu_launches, emu_waits;  // A copy to the host is a wait. Any other work is a launch.

// A thread of a kernel with barriers is a fiber with its own stack. This saves one fiber's registers and resumes
// another.
void emu_switch(void** from, void* to);
asm(".text\n.globl emu_switch\n.hidden emu_switch\nemu_switch: push %rbp; push %rbx; push %r12; push %r13; push %r14;"
    " push %r15; mov %rsp,(%rdi); mov %rsi,%rsp; pop %r15;"
    " pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret");
static void *home, *sp[1024], **arguments;
static int state[1024], me;
static Kernel* running;
alignas(64) static char stacks[1024][16384 + 64];
void emu_yield(int why) {
  state[me] = why;
  emu_switch(&sp[me], home);
}
static void fiber() {
  running->run(arguments);
  emu_yield(FINISHED);
}
static void at(int t) {
  me = t;
  threadIdx = {t % blockDim.x, t / blockDim.x % blockDim.y, t / blockDim.x / blockDim.y};
}

// A grid-stride loop runs as one thread. Other kernels run block by block. With barriers, each warp runs until all
// its threads have finished or reached one, and then the block passes the barrier together.
int cuLaunchKernel(Kernel* k, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz, unsigned,
                   void*, void** a, void**) {
  emu_launches++;
  int n = bx * by * bz;
  if (!gx || !gy || !gz || !n || n > 1024 || gy > 65535 || gz > 65535) return 1;

  if (k->kind == GRID_STRIDE) {
    gridDim = blockDim = {1, 1, 1};
    threadIdx = blockIdx = {0, 0, 0};
    k->run(a);
    return 0;
  }
  gridDim = {gx, gy, gz};
  blockDim = {bx, by, bz};
  running = k;
  arguments = a;
  for (unsigned z = 0; z < gz; z++)
    for (unsigned y = 0; y < gy; y++)
      for (unsigned x = 0; x < gx; x++) {
        blockIdx = {x, y, z};
        if (k->kind == INDEPENDENT_THREADS) {
          for (int t = 0; t < n; t++) {
            at(t);
            k->run(a);
          }
          continue;
        }
        for (int t = 0; t < n; t++) {
          void** s = (void**)(stacks[t] + 16384);
          s[-2] = (void*)fiber;
          sp[t] = s - 8;
          state[t] = READY;
        }
        for (bool live = true; live;) {
          live = false;
          for (int w = 0; w < n; w += 32)
            for (bool more = true; more;) {
              more = false;
              for (int t = w; t < w + 32 && t < n; t++)
                if (state[t] == READY) {
                  at(t);
                  emu_switch(&home, sp[t]);
                  more |= state[t] == READY;
                }
            }
          for (int t = 0; t < n; t++)
            if (state[t] == AT_BARRIER) state[t] = READY, live = true;
        }
      }
  return 0;
}

// The driver. A module is a shared library that building.py compiled.
int cuModuleLoad(void** m, const char* p) {
  *m = dlopen(p, RTLD_NOW);
  if (!*m) puts(dlerror());
  return !*m;
}
int cuModuleUnload(void*) { return 0; }
int cuModuleGetFunction(void** f, void* m, const char* n) {
  *f = dlsym(m, (std::string("emu_") + n).c_str());
  return !*f;
}
int cuGetErrorName(int, const char** s) {
  *s = "CUDA_ERROR_INVALID_VALUE";
  return 0;
}
int cuGetErrorString(int, const char** s) {
  *s = "invalid argument";
  return 0;
}
int cuCtxGetCurrent(void** c) {
  *c = (void*)1;
  return 0;
}

// The runtime: two devices.
int cudaGetDevice(int* d) {
  *d = current;
  return 0;
}
int cudaSetDevice(int d) {
  if (d < 0 || d > 1) return 101;
  current = d;
  return 0;
}
int cudaGetDeviceCount(int* n) {
  *n = 2;
  return 0;
}
int cudaDriverGetVersion(int* v) {
  *v = 12090;
  return 0;
}
int cudaGetLastError() { return 0; }
int cudaDeviceCanAccessPeer(int* can, int, int) {
  *can = 0;
  return 0;
}
int cudaDeviceGetAttribute(int* v, int a, int) {
  *v = a == CAPABILITY_MAJOR ? 8 : a == WARP_SIZE ? 32 : a == MAX_THREADS ? 1024 : a == PROCESSORS ? 108 : 0;
  return 0;
}
int cudaGetDeviceProperties_v2(char* p, int) {
  memset(p, 0, 1032);
  strcpy(p, "emulator");
  *(int*)(p + 308) = 32;
  return 0;
}  // warpSize, CUDA 12 layout
int cudaMemGetInfo(size_t* f, size_t* t) {
  *f = *t = 16ull << 30;
  return 0;
}

// Memory. It starts as NaN, so that reading what was never written shows.
int cudaMalloc(void** p, size_t n) {
  char* q = (char*)aligned_alloc(512, (n + 1023) / 512 * 512);
  if (!q) return 2;
  *p = q + 512;
  memset(*p, 0xff, n);
  return 0;
}
int cudaFree(void* p) {
  if (p) {
    char* q = (char*)p - 512;
    free(q);
  }
  return 0;
}
int cudaHostAlloc(void** p, size_t n, unsigned) {
  *p = malloc(n);
  return 0;
}
int cudaFreeHost(void* p) {
  free(p);
  return 0;
}
int cudaMemcpy(void* d, const void* s, size_t n, int kind) {
  (kind == 2 ? emu_waits : emu_launches)++;
  memmove(d, s, n);
  return 0;
}
int cudaMemcpyAsync(void* d, const void* s, size_t n, int kind, void*) { return cudaMemcpy(d, s, n, kind); }
int cudaMemcpyPeer(void* d, int, const void* s, int, size_t n) { return cudaMemcpy(d, s, n, 3); }
int cudaMemcpyPeerAsync(void* d, int, const void* s, int, size_t n, void*) { return cudaMemcpy(d, s, n, 3); }
int cudaMemset(void* p, int v, size_t n) {
  emu_launches++;
  memset(p, v, n);
  return 0;
}
int cudaMemsetAsync(void* p, int v, size_t n, void*) { return cudaMemset(p, v, n); }

// Everything runs at once, so streams and events have nothing to do.
int cudaStreamIsCapturing(void*, int* s) {
  *s = 0;
  return 0;
}
int cudaPointerGetAttributes(int* a, void*) {
  memset(a, 0, 24);
  return 0;
}
int cudaEventCreateWithFlags(void** e, unsigned) {
  *e = (void*)1;
  return 0;
}
#define OK(f) \
  int f() { return 0; }
OK(cudaStreamSynchronize)
OK(cudaDeviceSynchronize) OK(cudaEventRecord) OK(cudaEventQuery) OK(cudaEventDestroy) OK(cudaEventSynchronize)
    OK(cublasDestroy_v2) OK(cublasSetStream_v2) OK(cublasSetMathMode) OK(cusparseDestroy) OK(cusparseSetStream)

    // cuBLAS: matrix products. The type t is 0 for float32 and 1 for float64.
    int cublasGetMathMode(void*, int* m) {
  *m = 0;
  return 0;
}
int cublasCreate_v2(void** h) {
  *h = (void*)1;
  return 0;
}
int cusparseCreate(void** h) {
  *h = (void*)1;
  return 0;
}
int cusparseGetVersion(void*, int* v) {
  *v = 12510;
  return 0;
}
int cublasGemmStridedBatchedEx(void*, int ta, int tb, int m, int n, int k, void* al, char* A, int t, int lda,
                               int64_t sa, char* B, int, int ldb, int64_t sb, void* be, char* C, int, int ldc,
                               int64_t sc, int count, int, int) {
  if (lda < std::max(1, ta ? k : m) || ldb < std::max(1, tb ? n : k) || ldc < std::max(1, m) || t > 1) return 7;
  emu_launches++;
  for (int64_t b = 0; b < count; b++)
    if (t == 1)
      gemm<double>(ta, tb, m, n, k, *(double*)al, (double*)A + b * sa, lda, (double*)B + b * sb, ldb, *(double*)be,
                   (double*)C + b * sc, ldc);
    else
      gemm<float>(ta, tb, m, n, k, *(float*)al, (float*)A + b * sa, lda, (float*)B + b * sb, ldb, *(float*)be,
                  (float*)C + b * sc, ldc);
  return 0;
}
int cublasGemmEx(void* h, int ta, int tb, int m, int n, int k, void* al, char* A, int t, int lda, char* B, int, int ldb,
                 void* be, char* C, int, int ldc, int, int) {
  return cublasGemmStridedBatchedEx(h, ta, tb, m, n, k, al, A, t, lda, 0, B, t, ldb, 0, be, C, t, ldc, 0, 1, 0, 0);
}

// cuSPARSE: from coordinates to compressed rows.
int cusparseXcoosort_bufferSizeExt(void*, int, int, int, int*, int*, size_t* s) {
  *s = 8;
  return 0;
}
int cusparseCreateIdentityPermutation(void*, int n, int* p) {
  std::iota(p, p + n, 0);
  return 0;
}
int cusparseXcoosortByRow(void*, int, int, int n, int* r, int* c, int* p, void*) {
  std::vector<int> o(n);
  std::iota(o.begin(), o.end(), 0);
  std::stable_sort(o.begin(), o.end(), [&](int a, int b) { return r[a] < r[b]; });
  for (int* x : {r, c, p}) {
    std::vector<int> y(x, x + n);
    for (int i = 0; i < n; i++)
      x[i] = y[o[i]];
  }
  return 0;
}
int cusparseXcoo2csr(void*, int* r, int n, int m, int* p, int) {
  for (int i = 0; i <= m; i++)
    p[i] = std::lower_bound(r, r + n, i) - r;
  return 0;
}

// A sparse matrix or a vector: row pointers p, indices i and values v, with the types of the last two.
struct Descr {
  int64_t rows, nnz;
  void *p, *i, *v;
  int itype, vtype;
};
static int64_t index_at(void* p, int type, int64_t i) { return type == 3 ? ((int64_t*)p)[i] : ((int*)p)[i]; }
static double get(Descr* d, int64_t i) { return d->vtype ? ((double*)d->v)[i] : ((float*)d->v)[i]; }
static void set(Descr* d, int64_t i, double x) {
  if (d->vtype)
    ((double*)d->v)[i] = x;
  else
    ((float*)d->v)[i] = x;
}
int cusparseCreateCsr(Descr** d, int64_t m, int64_t, int64_t nnz, void* p, void* i, void* v, int t, int, int, int vt) {
  *d = new Descr{m, nnz, p, i, v, t, vt};
  return 0;
}
int cusparseCreateDnVec(Descr** d, int64_t n, void* v, int vt) {
  *d = new Descr{n, n, 0, 0, v, 0, vt};
  return 0;
}
int cusparseCreateSpVec(Descr** d, int64_t n, int64_t nnz, void* i, void* v, int t, int, int vt) {
  *d = new Descr{n, nnz, 0, i, v, t, vt};
  return 0;
}
int cusparseGather(void*, Descr* y, Descr* x) {
  for (int64_t k = 0; k < x->nnz; k++)
    set(x, k, get(y, index_at(x->i, x->itype, k)));
  return 0;
}
int cusparseDestroySpMat(Descr* d) {
  delete d;
  return 0;
}
int cusparseDestroyDnVec(Descr* d) {
  delete d;
  return 0;
}
int cusparseDestroySpVec(Descr* d) {
  delete d;
  return 0;
}
int cusparseSpMV_bufferSize(void*, int, void*, void*, void*, void*, void*, int, int, size_t* s) {
  *s = 8;
  return 0;
}
int cusparseSpMV(void*, int op, void*, Descr* A, Descr* x, void*, Descr* y, int, int, void*) {  // alpha = 1, beta = 0
  emu_launches++;
  for (int64_t r = 0; r < y->rows; r++)
    set(y, r, 0);
  for (int64_t r = 0; r < A->rows; r++)
    for (int64_t k = index_at(A->p, A->itype, r); k < index_at(A->p, A->itype, r + 1); k++) {
      int64_t c = index_at(A->i, A->itype, k);
      if (op)
        set(y, c, get(y, c) + get(A, k) * get(x, r));
      else
        set(y, r, get(y, r) + get(A, k) * get(x, c));
    }
  return 0;
}
OK(cusparseCreateMatDescr) OK(cusparseDestroyMatDescr) OK(cusparseSetMatType) OK(cusparseSetMatIndexBase)
}
