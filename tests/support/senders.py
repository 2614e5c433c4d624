"""One way to POST, in each HTTP client."""

import asyncio

import httpx
import httpx2
import requests

CLIENTS = ["httpx", "httpx async", "httpx2", "httpx2 async", "requests"]


def sender(kind, auth):
    """Return the function. `chunks` makes a body that cannot be sent twice."""
    name, _, is_async = kind.partition(" ")
    library, its_auth = (httpx2, auth.for_httpx2()) if name == "httpx2" else (httpx, auth)

    def with_requests(url, chunks=None, then_next=False, follow_redirects=False, **options):
        with requests.Session() as session:
            session.auth, data = auth, chunks and iter(chunks)
            response = session.post(url, data, allow_redirects=follow_redirects, **options)
            return session.send(response.next) if then_next else response

    def sync(url, chunks=None, then_next=False, **options):
        with library.Client(auth=its_auth, verify=False) as client:
            body = {"content": iter(chunks)} if chunks else {}
            response = client.post(url, **body, **options)
            return client.send(response.next_request) if then_next else response

    async def async_(url, chunks=None, then_next=False, **options):
        async def stream():
            for chunk in chunks:
                yield chunk

        async with library.AsyncClient(auth=its_auth, verify=False) as client:
            response = await client.post(url, **{"content": stream()} if chunks else {}, **options)
            return await client.send(response.next_request) if then_next else response

    if is_async:
        return lambda *arguments, **options: asyncio.run(async_(*arguments, **options))
    return with_requests if name == "requests" else sync
