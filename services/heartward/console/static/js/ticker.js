// A worker, because browsers slow a hidden page's own timers to one a minute, and alarms must still sound there.
setInterval(() => postMessage(null), 500);
