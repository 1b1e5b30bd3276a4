/* The library's object has sections of its own, so that its share can be read from the ELF. */
ENTRY(reset)

SECTIONS
{
    .vectors : { image_start = .; KEEP(*(.vectors)) KEEP(*(.device_vectors)) } > FLASH
    .library_text : { *library-*.o(.text .text.*) } > FLASH
    .library_rodata : { *library-*.o(.rodata .rodata.*) } > FLASH
    .text : { *(.text .text.* .rodata .rodata.*) . = ALIGN(4); } > FLASH
    .data : ALIGN(4) { data_start = .; *(.data .data.*) . = ALIGN(4); data_end = .; } > RAM AT > FLASH
    data_image = LOADADDR(.data);
    .seal : ALIGN(4) { image_end = .; KEEP(*(.seal)) } > FLASH

    .library_bss (NOLOAD) : ALIGN(16) { zeros_start = .; *library-*.o(SORT_BY_ALIGNMENT(.bss*)) } > RAM AT > RAM
    .bss (NOLOAD) : { *(.bss .bss.* COMMON) . = ALIGN(8); zeros_end = .; } > RAM AT > RAM
    /* This much is reserved. The stack starts at the top of RAM, and may use all that is free. */
    .stack (NOLOAD) : { . += STACK_BYTES; } > RAM AT > RAM

    /DISCARD/ : { *(.ARM.exidx* .ARM.extab* .comment) }
}
