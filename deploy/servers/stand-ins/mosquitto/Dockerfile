# The official image's user id and paths, around Debian's Mosquitto.
FROM stand-in-base
RUN groupmod --gid 1883 mosquitto && usermod --uid 1883 mosquitto \
    && install -d -o mosquitto -g mosquitto /mosquitto/config /mosquitto/data /mosquitto/log \
    && ln -s /usr/lib/*/mosquitto_dynamic_security.so /usr/lib/
CMD ["mosquitto", "-c", "/mosquitto/config/mosquitto.conf"]
