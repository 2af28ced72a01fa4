"""The Newton system of a sparse matrix: analysed once in NumPy, then factored for many problems side by side."""
