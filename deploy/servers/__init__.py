"""Real Mosquitto, Kafka and TimescaleDB on loopback, without Docker, for development, tests and load runs.

An instance lives in a folder, which remembers its ports and its process. So `Kafka(folder)` in another program is the
same server, and `start()` after `stop()` or `kill()` carries on with the same data at the same address.
"""

from deploy.servers.kafka import Kafka
from deploy.servers.mosquitto import Mosquitto
from deploy.servers.server import Server, ServerError, cache_folder, free_port
from deploy.servers.timescale import TimescaleDB

__all__ = ["Kafka", "Mosquitto", "Server", "ServerError", "TimescaleDB", "cache_folder", "free_port"]
