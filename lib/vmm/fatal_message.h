/* Where the text of the ReportFatalError hypercall travels. */
#ifndef VMM_FATAL_MESSAGE_H
#define VMM_FATAL_MESSAGE_H

#include <tdxsim/abi/constants.h>

#define FATAL_MESSAGE_REGS  8U
#define FATAL_MESSAGE_BYTES 64U

/* The register that holds the nth eight characters. */
static inline unsigned fatal_message_reg(unsigned nth)
{
    static const unsigned char regs[FATAL_MESSAGE_REGS] = {
        TDXSIM_OPERAND_R14, TDXSIM_OPERAND_R15, TDXSIM_OPERAND_RBX, TDXSIM_OPERAND_RDI,
        TDXSIM_OPERAND_RSI, TDXSIM_OPERAND_R8,  TDXSIM_OPERAND_R9,  TDXSIM_OPERAND_RDX,
    };

    return regs[nth];
}

#endif
