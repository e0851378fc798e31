# Not Grafana, which cannot be had without a registry. It only shows that Grafana's user can read what it is given.
FROM stand-in-base
COPY start /start
USER 472
CMD ["python3", "/start"]
