"""A wearable under Unicorn, in which time passes: frames come when they are due, and interrupt whatever runs."""

import math
from collections.abc import Callable

from unicorn import arm_const as arm
from unicorn import unicorn_const as uc
from unicorn.unicorn_py3.unicorn import Uc

from ....boards.board import Board, pin_number
from ....compress.budget import CYCLES_PER_INSTRUCTION
from ....core.errors import InputError
from .ads129x import Converters
from .chip import ChipFault
from .log_flash import LogFlash
from .machine import AIRCR, RESET_REQUEST, Machine
from .nrf52840_worn import SPIM0_INTERRUPT, WornNrf52840

LONGEST_INTERRUPT_S = 0.1
MASKED_INSTRUCTIONS = 16
"""While interrupts are masked, the core runs on by this many before it is looked at again."""
REPLY_S = 0.1
NVIC_ICPR, SCR, SEVONPEND = 0xE000_E280, 0xE000_ED10, 1 << 4
WFE = b"\x20\xbf"


class WornMachine(Machine):
    """The image `content` from the moment that power comes. Time is an estimate: an instruction takes
    `CYCLES_PER_INSTRUCTION`, and SPI, the UART and the flash take what their data sheets say.

    `on_feed` is called whenever the firmware feeds its watchdog.
    """

    chip: WornNrf52840

    def __init__(
        self, content: bytes, board: Board, flash: LogFlash, converters: Converters | None = None
    ) -> None:
        if not (board.wearable and board.emulator and board.emulator.machine == "nrf52840"):
            raise InputError(
                f"Only an nRF52840 under Unicorn can be emulated as a wearable, and {board.name} is none."
            )
        self.name = f"the emulated {board.name}"
        self.wiring, self.flash, self.converters = board.wearable, flash, converters
        self.on_feed: Callable[[], None] = lambda: None
        self.asleep = False
        self.slept_s = self._waited_s = 0.0
        self._instruction_s = CYCLES_PER_INSTRUCTION / board.clock_hz
        self._ready_pin = pin_number(self.wiring.ready)
        self._checked = False
        super().__init__(content, board)
        origin, size = self.wiring.log_origin, self.wiring.log_bytes
        self._core.mem_unmap(origin, size)
        self._core.mmio_map(origin, size, self._read_log, None, self._write_log, None)

    @property
    def now_s(self) -> float:
        return self.instructions * self._instruction_s + self._waited_s + self.slept_s

    @property
    def instructions(self) -> int:
        return int(self._count.value)

    def wait(self, duration_s: float) -> None:
        self._waited_s += duration_s
        if not self._interrupted:
            self._count.deadline = max(self._count.deadline - int(duration_s / self._instruction_s), 0)

    def read_memory(self, address: int, size: int) -> bytes:
        return bytes(self._core.mem_read(address, size))

    def write_memory(self, address: int, data: bytes) -> None:
        self._core.mem_write(address, data)

    def run(self, duration_s: float, until: Callable[[], bool] = lambda: False) -> bool:
        """Let time pass. Returns true as soon as `until` does, which is asked whenever the core stops."""
        end_s = self.now_s + duration_s
        while not until():
            now_s = self.now_s
            if now_s >= end_s:
                return False
            next_s = min(self._raise_events(now_s), end_s)
            pending = [number for number in self.chip.pending_interrupts() if self._allowed >> number & 1]
            # A sleeping core has its interrupts masked only until it wakes.
            if pending and (self.asleep or not self._core.reg_read(arm.UC_ARM_REG_PRIMASK)):
                self._take_interrupt(pending[0])
            elif self.asleep:
                self.slept_s += max(next_s - now_s, self._instruction_s)
            else:
                self._execute(
                    MASKED_INSTRUCTIONS if pending else math.ceil((next_s - now_s) / self._instruction_s)
                )
        return True

    def cut_power(self, after_s: float) -> None:
        """Run until the power fails. The machine cannot be used afterwards, but its flash can."""
        cut_s = self.now_s + after_s
        self.run(after_s)
        self.flash.cut_power(cut_s)

    def write(self, data: bytes) -> None:
        self.chip.receive(data)

    def read(self, timeout_s: float) -> bytes:
        """With `write`, this makes the machine a serial line. Its own time passes, and not `timeout_s`."""
        outgoing = self.chip.outgoing
        self.run(REPLY_S, until=lambda: len(outgoing) > 1 and not outgoing[-1])
        sent = bytes(outgoing)
        outgoing.clear()
        return sent

    def _new_chip(self) -> WornNrf52840:
        chip = WornNrf52840(self, self.wiring, self.converters, self.flash)
        chip.on_feed = lambda: self.on_feed()
        return chip

    def _raise_events(self, now_s: float) -> float:
        """Those that are due. Returns when the next one is."""
        chip, converters = self.chip, self.converters
        if chip.watchdog_s and now_s - chip.fed_s > chip.watchdog_s:
            raise ChipFault(
                f"The watchdog would have reset the chip: it went unfed for {chip.watchdog_s:.3g} s."
            )
        if chip.compare_s <= now_s:
            chip.compare()
        if converters is None:
            return min(chip.compare_s, now_s + 1)
        while converters.next_frame_s <= now_s:
            if converters.convert():
                chip.pin_falls(self._ready_pin)
        return min(chip.compare_s, converters.next_frame_s, now_s + 1)

    def _execute(self, instructions: int) -> None:
        count = self._count
        count.deadline, count.stopped = count.value + max(instructions, 1), 0
        self._run(self._resume)
        self._resume, self.asleep = self._core.reg_read(arm.UC_ARM_REG_PC), not count.stopped
        if self._system.get(AIRCR) == RESET_REQUEST:
            self._reset()
            self.asleep = False
        elif self.asleep and not self._checked:
            self._checked = True
            self._check_setup()

    def _run(self, address: int) -> None:
        """Unicorn stops after a WFE as if that were no instruction."""
        while True:
            try:
                return super()._run(address)
            except ChipFault as fault:
                address = self._core.reg_read(arm.UC_ARM_REG_PC)
                invalid = getattr(fault.__cause__, "errno", None) == uc.UC_ERR_INSN_INVALID
                if not invalid or self.read_memory(address - len(WFE), len(WFE)) != WFE:
                    raise
            self._await_transfer()

    def _await_transfer(self) -> None:
        """The one event that is modelled is the SPI's interrupt becoming pending, which it must not be already."""
        chip, cleared = self.chip, self._system.pop(NVIC_ICPR, 0) >> SPIM0_INTERRUPT & 1
        signals = self._system.get(SCR, 0) & SEVONPEND and chip.get("SPIM0_INTENSET", "END")
        if not (cleared and signals and math.isfinite(chip.transfer_ends_s)):
            raise ChipFault("The firmware waits for an event that would not come.")
        self.slept_s += max(chip.transfer_ends_s - self.now_s, 0)

    def _take_interrupt(self, number: int) -> None:
        count = self._count
        count.deadline, count.stopped = count.value + int(LONGEST_INTERRUPT_S / self._instruction_s), 0
        self._interrupt(number)
        if count.stopped:
            raise ChipFault(f"The handler of interrupt {number} does not return.")
        self.asleep = False

    def _write(self, core: Uc, offset: int, size: int, value: int, origin: int) -> None:
        self.chip.write(origin + offset, value)

    def _read_log(self, core: Uc, offset: int, size: int, _: None) -> int:
        return self.flash.read(offset, size)

    def _write_log(self, core: Uc, offset: int, size: int, value: int, _: None) -> None:
        self.chip.write_flash(offset, size, value)
