"""What every request passes before it is routed: the cross-site check, the login, and the limit on its size."""

from collections.abc import Mapping
from urllib.parse import urlsplit

from fastapi import HTTPException, Request, Response
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from heartward.console.context import Context
from heartward.console.problems import DATABASE_AWAY, database_away, refusal
from heartward.store import users

SESSION_COOKIE = "heartward_session"
SAFE_METHODS = ("GET", "HEAD", "OPTIONS")
MAX_BODY_BYTES = 64 * 1024

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self';"
        " form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


async def identify(request: Request) -> users.User | None:
    context: Context = request.app.state.context
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return await context.pool.run(users.holder, "token", token.strip())
    if session := request.cookies.get(SESSION_COOKIE):
        return await context.pool.run(users.holder, "session", session)
    return None


def _is_cross_site(request: Request) -> bool:
    """Browsers send one of these headers with every change, and a page cannot forge them. Programs send neither."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("Origin")
    own = (request.headers.get("Host"), urlsplit(request.app.state.context.url).netloc)
    return origin is not None and origin.partition("://")[2] not in own


class Guard:
    def __init__(self, app: ASGIApp, upload_limits: Mapping[str, int]) -> None:
        """`upload_limits` has the bytes allowed at paths that end in each key."""
        self._app, self._upload_limits = app, upload_limits

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        limit = next((size for end, size in self._upload_limits.items() if scope["path"].endswith(end)), MAX_BODY_BYTES)
        too_large = f"the request is over the limit of {limit:,} bytes"
        received = 0

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > limit:
                raise HTTPException(413, too_large)
            return message

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        request = Request(scope)
        answer = await self._turn_away(request)
        if answer is None and int(request.headers.get("Content-Length", 0)) > limit:
            answer = refusal(413, too_large)
        await (answer or self._app)(scope, receive_within_limit, send_with_headers)

    @staticmethod
    async def _turn_away(request: Request) -> Response | None:
        if f"{request.scope['path']}/".startswith("/api/"):
            try:
                request.state.user = await identify(request)
            except DATABASE_AWAY:
                return database_away()
            if request.state.user is None:
                return refusal(401, "log in, or send an API token", headers={"WWW-Authenticate": "Bearer"})
        if request.method not in SAFE_METHODS and _is_cross_site(request):
            return refusal(403, "the request came from another site")
        return None
