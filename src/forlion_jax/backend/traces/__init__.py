"""The user's functions as traced programs (jaxprs), and the facts that can be read from them."""
