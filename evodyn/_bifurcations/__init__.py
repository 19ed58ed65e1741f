"""Where the outcome of evolution changes: along one parameter, and over two."""
