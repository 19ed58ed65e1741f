"""The code that is compiled, written in JAX for one lane. Start reading at `loops.py`.

Named arrays go into a kernel and come out of it. In between, all that stays fixed is a `Lane`, and
all that changes is the typed state of a `Motion`: a map or a flow.
"""
