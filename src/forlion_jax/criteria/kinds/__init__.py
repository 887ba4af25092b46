"""The criteria that users choose among."""
