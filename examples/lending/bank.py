"""A stand-in for the bank. It prints each request, and has an account 0 that is closed."""

import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Bank(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        print(self.path, json.dumps(request), flush=True)
        closed = request["account"].endswith(":0")
        answer = json.dumps({"booked": not closed}).encode()
        self.send_response(422 if closed else 200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, format: str, *args: object) -> None:
        pass


server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Bank)
server.serve_forever()
