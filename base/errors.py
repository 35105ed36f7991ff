"""The errors that wallsense raises. Each carries a code that docs/troubleshooting.md explains."""


class WallsenseError(Exception):
    """A refusal with a stable `code` for programs and a `message` that says what was seen and what to do."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message

    def to_json(self) -> dict[str, str]:
        return {"code": self.code, "message": self.message}


class InputError(WallsenseError):
    """An option, a setting or a file is wrong. A command that meets this error exits with status 2."""
