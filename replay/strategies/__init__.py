"""How campaigns choose their bids: one module for each strategy."""
