"""One file or folder for each method, with its backward step and its forward law."""
