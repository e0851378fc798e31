# The real broker, configured from KAFKA_* variables as Apache's image documents.
FROM stand-in-base
RUN useradd --uid 1000 appuser && install -d -o appuser /var/lib/kafka/data
COPY downloads /opt/kafka/libs
COPY start /start
USER appuser
CMD ["sh", "/start"]
