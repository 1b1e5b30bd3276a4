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
from .chip import ChipFault, has_bit
from .log_flash import LogFlash
from .machine import Machine
from .nrf52840_worn import SPIM0_INTERRUPT, WornNrf52840

LONGEST_INTERRUPT_S = 0.1
"""A handler that runs for longer is taken never to return."""
LONGEST_STEP_S = 1
"""The watchdog is looked at this often, even if no event is due."""
MASKED_INSTRUCTIONS = 16
"""While interrupts are masked, the core runs on by this many before it is looked at again."""
REPLY_S = 0.1
"""The most of its own time that one read of the serial line lets pass."""
NVIC_ICPR = 0xE000_E280
SCR = 0xE000_ED10
SCR_SEVONPEND = 1 << 4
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
        self.wiring = board.wearable
        self.flash = flash
        self.converters = converters
        self.on_feed: Callable[[], None] = lambda: None
        self.asleep = False
        self.slept_s = 0.0
        self._waited_s = 0.0
        self._instruction_s = CYCLES_PER_INSTRUCTION / board.clock_hz
        self._ready_pin = pin_number(self.wiring.ready)
        self._setup_is_checked = False
        super().__init__(content, board)
        origin = self.wiring.log_origin
        size = self.wiring.log_bytes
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
        if not self._in_interrupt:  # the next event is now that many instructions nearer
            instructions = int(duration_s / self._instruction_s)
            self._count.deadline = max(self._count.deadline - instructions, 0)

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
            interrupt = self._next_interrupt()
            # A sleeping core has its interrupts masked only until it wakes.
            if interrupt is not None and (self.asleep or not self._core.reg_read(arm.UC_ARM_REG_PRIMASK)):
                self._take_interrupt(interrupt)
            elif self.asleep:
                self.slept_s += max(next_s - now_s, self._instruction_s)
            elif interrupt is not None:
                self._execute(MASKED_INSTRUCTIONS)
            else:
                self._execute(math.ceil((next_s - now_s) / self._instruction_s))
        return True

    def _next_interrupt(self) -> int | None:
        for number in self.chip.pending_interrupts():
            if has_bit(self._enabled_interrupts, number):
                return number
        return None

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

        def has_whole_frame() -> bool:
            return len(outgoing) > 1 and outgoing[-1] == 0

        self.run(REPLY_S, until=has_whole_frame)
        sent = bytes(outgoing)
        outgoing.clear()
        return sent

    def _new_chip(self) -> WornNrf52840:
        chip = WornNrf52840(self, self.wiring, self.converters, self.flash)
        chip.on_feed = lambda: self.on_feed()
        return chip

    def _raise_events(self, now_s: float) -> float:
        """Those that are due. Returns when the next one is."""
        chip = self.chip
        converters = self.converters
        if chip.watchdog_s and now_s - chip.fed_s > chip.watchdog_s:
            raise ChipFault(
                f"The watchdog would have reset the chip: it went unfed for {chip.watchdog_s:.3g} s."
            )
        if chip.compare_s <= now_s:
            chip.compare()
        if converters is None:
            return min(chip.compare_s, now_s + LONGEST_STEP_S)
        while converters.next_frame_s <= now_s:
            if converters.convert():
                chip.pin_falls(self._ready_pin)
        return min(chip.compare_s, converters.next_frame_s, now_s + LONGEST_STEP_S)

    def _stop_after(self, instructions: int) -> None:
        self._count.deadline = self._count.value + instructions
        self._count.stopped = 0

    def _execute(self, instructions: int) -> None:
        """A core that stops before it has run them all has gone to sleep, or asks for a reset."""
        self._stop_after(max(instructions, 1))
        self._run(self._resume)
        self._resume = self._core.reg_read(arm.UC_ARM_REG_PC)
        self.asleep = not self._count.stopped
        if self._asks_for_reset():
            self._reset()
            self.asleep = False
        elif self.asleep and not self._setup_is_checked:
            self._setup_is_checked = True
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
        chip = self.chip
        was_cleared = has_bit(self._system.pop(NVIC_ICPR, 0), SPIM0_INTERRUPT)
        will_signal = self._system.get(SCR, 0) & SCR_SEVONPEND and chip.get("SPIM0_INTENSET", "END")
        if not (was_cleared and will_signal and math.isfinite(chip.transfer_ends_s)):
            raise ChipFault("The firmware waits for an event that would not come.")
        self.slept_s += max(chip.transfer_ends_s - self.now_s, 0)

    def _take_interrupt(self, number: int) -> None:
        self._stop_after(int(LONGEST_INTERRUPT_S / self._instruction_s))
        self._interrupt(number)
        if self._count.stopped:
            raise ChipFault(f"The handler of interrupt {number} does not return.")
        self.asleep = False

    def _write(self, core: Uc, offset: int, size: int, value: int, origin: int) -> None:
        """The watchdog is left to `_raise_events`, since here time also passes in sleep."""
        self.chip.write(origin + offset, value)

    def _read_log(self, core: Uc, offset: int, size: int, _: None) -> int:
        return self.flash.read(offset, size)

    def _write_log(self, core: Uc, offset: int, size: int, value: int, _: None) -> None:
        self.chip.write_flash(offset, size, value)
