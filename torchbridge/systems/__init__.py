"""Reference processes `dx = (A(t) x + a(t)) dt + B(t) dw`."""
