"""The Laplace approximation for any model whose hidden states form a Markov chain.

Nothing here knows about fish. A model lists the terms of its joint density (`terms`), and gets its
marginal likelihood with an exact gradient (`marginal`), and a fit (`search`), at a cost that is
linear in the number of steps.
"""
