"""What every running service needs: logs, a health check and a clean stop."""
