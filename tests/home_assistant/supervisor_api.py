"""The two servers of the Supervisor that the app meets: supervisor_api.py CORE_URL CORE_TOKEN APP_TOKEN APP_URL.

They behave as supervisor/api/proxy.py and ingress.py do, and use the same library, from Home Assistant's Python.
"""

import asyncio
import sys

import aiohttp
from aiohttp import web

ADDRESS = "172.30.32.2"
PREFIX = "/api/hassio_ingress/t0ken"
CORE_URL, CORE_TOKEN, APP_TOKEN, APP_URL = sys.argv[1:]


async def relay(source, sink):
    async for message in source:
        await sink.send_str(message.data)
    await sink.close()


async def core_websocket(request):
    """The app logs in to the Supervisor with its own token, and never sees Home Assistant's."""
    async with aiohttp.ClientSession() as session:
        try:
            core = await session.ws_connect(f"{CORE_URL}/api/websocket", heartbeat=30)
        except aiohttp.ClientError:
            raise web.HTTPBadGateway from None
        await core.receive_json()
        await core.send_json({"type": "auth", "access_token": CORE_TOKEN})
        version = {"ha_version": (await core.receive_json())["ha_version"]}
        app = web.WebSocketResponse(heartbeat=30)
        await app.prepare(request)
        await app.send_json({"type": "auth_required", **version})
        if (await app.receive_json(timeout=10)).get("access_token") == APP_TOKEN:
            await app.send_json({"type": "auth_ok", **version})
            await asyncio.gather(relay(app, core), relay(core, app))
        else:
            await app.send_json({"type": "auth_invalid", "message": "Invalid access"})
        return app


async def ingress(request):
    """The app gets the path without its prefix, and the browser's headers, Host among them."""
    headers = {**request.headers, "X-Ingress-Path": PREFIX, "X-Forwarded-For": request.remote}
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(local_addr=(ADDRESS, 0))) as session:
        try:
            reply = await session.get(f"{APP_URL}/{request.match_info['path']}", params=request.query, headers=headers)
        except aiohttp.ClientError:
            raise web.HTTPBadGateway from None
        kept = {name: value for name, value in reply.headers.items() if not name.lower().startswith("content-")}
        kept["Content-Security-Policy"] = reply.headers["Content-Security-Policy"]
        # The charset is lost on the way.
        return web.Response(body=await reply.read(), status=reply.status, headers=kept, content_type=reply.content_type)


async def panel(_):
    """Home Assistant shows the page in a frame."""
    return web.Response(text=f'<iframe src="{PREFIX}/" width="1000" height="800"></iframe>', content_type="text/html")


server = web.Application()
server.router.add_get("/core/websocket", core_websocket)
server.router.add_get(PREFIX + "/{path:.*}", ingress)
server.router.add_get("/panel", panel)
web.run_app(server, host=ADDRESS, port=80, print=lambda _: print("ready", flush=True))
