"""Derivatives of users' functions where plain autodiff fails."""
