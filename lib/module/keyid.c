/* Checking and programming private KeyIDs. */
#include "module/keyid.h"

#include "cpu/x86_defs.h"
#include "module/fatal.h"
#include "module/hpa.h"

#define KEY_COMMAND_RANDOM 1U
#define KEY_ALGORITHM      BITS(23, 8)

/* As in PCONFIG and IA32_TME_ACTIVATE. The next bit up from each is the same with integrity. */
#define AES_XTS_128 0x1U
#define AES_XTS_256 0x4U

enum key_result {
    KEY_PROGRAMMED = 0,
    KEY_NO_ENTROPY = 2,
    KEY_TABLE_BUSY = 5,
};

tdx_status keyid_check_private(struct call *c, uint64_t value, uint32_t operand)
{
    if (value <= UINT16_MAX && keyid_is_private(c, (uint16_t)value))
        return TDX_SUCCESS;
    return REFUSE(c, TDX_OPERAND_INVALID | operand,
                  "{d} in {operand} is not among the private KeyIDs, {d} to {d}", value, operand,
                  c->global->private_hkid_min, c->global->private_hkid_max);
}

static unsigned strongest_algorithm(const struct call *c)
{
    const uint64_t active = field_get(c->global->caps.msr.tme_activate, TME_ACTIVATE_ALGORITHMS);
    const unsigned integrity = !c->hw->sysinfo->tdx_without_integrity;

    return (active & AES_XTS_256 << integrity ? AES_XTS_256 : AES_XTS_128) << integrity;
}

tdx_status keyid_program(struct call *c, uint16_t keyid)
{
    const uint8_t no_key[64] = {0};
    const uint64_t control = field_set(KEY_COMMAND_RANDOM, KEY_ALGORITHM, strongest_algorithm(c));

    switch (hw_pconfig(c->lp, keyid, (uint32_t)control, no_key, no_key)) {
    case KEY_PROGRAMMED:
        return TDX_SUCCESS;
    case KEY_TABLE_BUSY:
        return REFUSE(c, TDX_OPERAND_BUSY | OPERAND_KET, "another LP is programming the key table");
    case KEY_NO_ENTROPY:
        return REFUSE(c, TDX_KEY_GENERATION_FAILED,
                      "PCONFIG had no entropy for the key of KeyID {d}; the call can be retried",
                      keyid);
    default:
        module_fatal(c, 33, "PCONFIG refused to program a private key");
    }
}
