# The real server, initialised from POSTGRES_* variables as the official image documents.
FROM stand-in-database
ENV PGDATA=/var/lib/postgresql/data PATH=/usr/lib/postgresql/17/bin:/usr/bin LANG=C.UTF-8
RUN install -d -m 700 -o postgres -g postgres $PGDATA
COPY start /start
STOPSIGNAL SIGINT
ENTRYPOINT ["bash", "/start"]
CMD ["postgres"]
