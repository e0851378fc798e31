"""Planning a deployment: what a shared radio channel carries, and how long a battery lasts."""
