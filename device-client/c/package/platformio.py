"""Has PlatformIO link the library that suits the board's processor and float ABI."""

from pathlib import Path

from SCons.Script import DefaultEnvironment

CORES = {"cortex-m0plus": "cortex-m0", "cortex-m7": "cortex-m4"}


def core_of(cpu: str, mcu: str, flags: str) -> str:
    if mcu in ("esp32c2", "esp32c3", "esp32c6", "esp32h2"):
        return "rv32imc"
    return CORES.get(cpu, cpu) + ("f" if "-mfloat-abi=hard" in flags else "")


environment = DefaultEnvironment()
board = environment.BoardConfig()
core = core_of(board.get("build.cpu", ""), board.get("build.mcu", ""), environment.subst("$CCFLAGS"))
# SCons runs this script in the library's folder.
folder = Path("lib", core).resolve()
if not folder.is_dir():
    raise SystemExit(f"shv has no library for the core '{core}'")
environment.Append(LIBPATH=[str(folder)], LIBS=["shv"])
