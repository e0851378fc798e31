"""Validates what gateways send, finds the patient who wore each device, and produces it to Kafka."""
