"""The outcomes of evolution over two parameters, and the curves between them."""
