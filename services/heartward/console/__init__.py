"""The web console and its REST API."""
