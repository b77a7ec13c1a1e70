//! Copying and filling on ARM, a byte at a time. The compiler's own routines take 400 bytes more, and
//! the library copies little. The build script keeps these from the rest of the firmware.

core::arch::global_asm!(
    ".macro function name",
    "    .global \\name",
    "    .thumb_func",
    "\\name:",
    ".endm",
    ".section .text.shv_copy",
    "function __aeabi_memcpy",
    "function __aeabi_memcpy4",
    "function __aeabi_memcpy8",
    "1:  subs r2, #1",
    "    bcc 2f",
    "    ldrb r3, [r1, r2]",
    "    strb r3, [r0, r2]",
    "    b 1b",
    "2:  bx lr",
    "function __aeabi_memclr",
    "function __aeabi_memclr4",
    "function __aeabi_memclr8",
    "    movs r2, #0",
    "3:  subs r1, #1",
    "    bcc 2b",
    "    strb r2, [r0, r1]",
    "    b 3b",
);
