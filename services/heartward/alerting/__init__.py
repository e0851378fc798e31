"""The alerting service: findings in, recorded alarms and delivered messages out."""
