"""A FastAPI application with its usual middleware, for uvicorn."""

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import StreamingResponse

app = FastAPI()
app.add_middleware(GZipMiddleware, minimum_size=100)
app.add_middleware(CORSMiddleware, allow_origins=["http://shop.example"])
ITEMS = {number: {"id": number, "name": f"café {number}"} for number in range(1, 30)}


@app.get("/items/")
def page(request: Request, response: Response, skip: int = 0):
    response.headers["X-Total-Count"] = str(len(ITEMS))
    response.headers["Link"] = f'<{request.url.include_query_params(skip=skip + 10)}>; rel="next"'
    return list(ITEMS.values())[skip : skip + 10]


@app.post("/items/")
def create():
    number = len(ITEMS) + 1
    return ITEMS.setdefault(number, {"id": number})


@app.get("/items/{number}")
def item(number: int):
    if number not in ITEMS:
        raise HTTPException(404)
    return ITEMS[number]


@app.post("/items/{number}/archive")
def archive(number: int):
    ITEMS[number]["archived"] = True


@app.get("/export")
def export():
    return StreamingResponse((f'{{"n": {n}}}\n' for n in range(50)), media_type="application/x-ndjson")
