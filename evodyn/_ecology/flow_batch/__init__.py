"""The equilibria and cycles of many flows at once."""
