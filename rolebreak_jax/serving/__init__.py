"""`rolebreak serve`: OpenAI's chat API, as a thin layer of HTTP over the scheduler.

To follow one request, read these files in order:

1. `gate.py` checks its key, gives it a place in the queue, and reads its body.
2. `protocol.py` checks the body, and `images.py` decodes the images in it.
3. `service.py` makes the scheduler's `Request` of it.
4. `worker.py` runs the scheduler, in a thread of its own.
5. `replies.py` turns the job's progress into the pieces of a reply.
6. `app.py` has the routes, which send those pieces as a stream or as one object.
"""
