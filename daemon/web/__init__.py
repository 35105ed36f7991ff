"""The owner's web page: a small server that is one more client of the service's sockets. It loads no numpy."""
