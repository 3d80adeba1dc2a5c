/* What Linux's TDX assembly needs of the kernel's headers. */
#ifndef LINUX_STUBS_ASSEMBLY_H
#define LINUX_STUBS_ASSEMBLY_H

/* clang-format off */
#define _UL(number) number

#define SYM_FUNC_START(name) .text; .globl name; .type name, @function; name:
#define SYM_FUNC_END(name)   .size name, . - name
#define FRAME_BEGIN
#define FRAME_END
#define RET ret

/* A `struct fixup` for cpu.c. */
#define _ASM_EXTABLE_FAULT(opcode, handler) \
    .pushsection fixups, "aw"; .balign 8; .quad opcode, handler; .popsection
/* clang-format on */

#endif
