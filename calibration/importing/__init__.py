"""A directivity that another program measured."""
