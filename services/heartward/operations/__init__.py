"""Running a deployment: its secrets, who may do what on its servers, diagnosis, and backups."""
