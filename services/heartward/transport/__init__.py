"""How messages travel between stages: MQTT and Kafka in the cluster, queues within the standalone runner."""
