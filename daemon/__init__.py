"""The service and its worker, with what they share: the config, the list of designs, jobs and the client."""
