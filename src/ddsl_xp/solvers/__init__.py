"""One file for each method, with its backward step and its forward law, and the iteration over periods."""
