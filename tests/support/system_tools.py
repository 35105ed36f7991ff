"""Skip a test that lacks a program or a library, and name the Debian package that has it."""

import ctypes.util
import shutil

import pytest


def require_program(program, package):
    if not shutil.which(program):
        pytest.skip(f"needs {program}: apt-get install {package}")


def require_library(library, package):
    if not ctypes.util.find_library(library):
        pytest.skip(f"needs lib{library}: apt-get install {package}")
