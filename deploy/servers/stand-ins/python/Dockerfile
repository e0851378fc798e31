FROM stand-in-base
RUN python3 -m venv /usr/local
COPY downloads /wheels
ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels PATH=/usr/local/bin:/usr/sbin:/usr/bin LANG=C.UTF-8
