// The acknowledge page gives its times in UTC. Where scripts run, they become the reader's own.
for (const time of document.querySelectorAll("time")) {
  const style = { day: "numeric", month: "short", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23", timeZoneName: "short" };
  time.textContent = new Date(time.dateTime).toLocaleString(undefined, style);
}
