"""What goes over the sockets, and how they are addressed and secured. Free of numpy."""
