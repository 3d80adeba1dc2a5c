/* No private byte and no register of a production TD reaches its host. */
#include "fuzz/invariants/census.h"
#include "mktme/mktme.h"
#include "module/state.h"
#include "seam/state.h"
#include "sim/platform.h"

#define DEBUG_DATA UINT64_C(0x0123456789abcd00)

uint64_t not_secret(uint64_t value)
{
    return value == SECRET ? 0 : value;
}

static bool try_peek(const struct rig *rig, uint64_t hpa, void *data, size_t size)
{
    return mktme_peek(rig->sim->machine->mktme, hpa, data, size).result == MKTME_OK;
}

uint64_t guest_secret(const struct rig *rig, unsigned lp)
{
    uint64_t local = rig->sim->seam->lps[lp].context.local_hpa;
    uint64_t module_key = (uint64_t)RIG_MODULE_KEYID << rig->sim->machine->keyid_shift;
    uint64_t tdr, tdcs, attributes;

    if (try_peek(rig, local + offsetof(struct module_local, vp.tdr), &tdr, sizeof(tdr)) &&
        try_peek(rig, (tdr | module_key) + offsetof(struct tdr, tdcx_pa), &tdcs, sizeof(tdcs)) &&
        try_peek(rig, tdcs + offsetof(struct tdcs, attributes), &attributes, sizeof(attributes)))
        return attributes & TD_ATTR_DEBUG ? DEBUG_DATA : SECRET;
    return DEBUG_DATA;
}

void load_secrets(const struct rig *rig, unsigned lp, struct tdxsim_regs *regs)
{
    uint64_t secret = guest_secret(rig, lp);

    for (unsigned i = 0; i < COUNT_OF(regs->gpr); i++)
        regs->gpr[i] = secret;
    regs->rsp = 0;
}

void check_host_registers(const struct rig *rig, unsigned lp, const struct tdxsim_regs *regs)
{
    const struct lp *cpu = &rig->sim->machine->lps[lp];

    if (rig->book.disclosed)
        return;
    for (unsigned i = 0; i < COUNT_OF(regs->gpr); i++)
        REQUIRE(regs->gpr[i] != SECRET, "a guest's secret is in the host's %s",
                tdxsim_operand_name(i));
    for (unsigned i = 0; i < COUNT_OF(cpu->state.ymm); i++)
        REQUIRE(*(const uint64_t *)cpu->state.ymm[i] != SECRET,
                "a guest's secret is in the host's XMM%u", i);
    REQUIRE(cpu->state.dr[0] != SECRET, "a guest's secret is in the host's DR0");
}

void check_host_memory(const struct rig *rig)
{
    uint64_t words[PAGE_BYTES / sizeof(uint64_t)];

    for (unsigned buffer = 0; buffer < BUFFER_COUNT && !rig->book.disclosed; buffer++) {
        if (!try_peek(rig, buffer_hpa(buffer), words, sizeof(words)))
            continue;
        for (unsigned i = 0; i < COUNT_OF(words); i++)
            REQUIRE(words[i] != SECRET, "a guest's secret is in host memory, at %#" PRIx64,
                    buffer_hpa(buffer) + i * sizeof(*words));
    }
}
