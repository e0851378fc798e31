"""How Heartward is deployed, and the servers that its tests run on."""
