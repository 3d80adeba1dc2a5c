/* A TD's initial memory, and its measurement. */
#include "vmm/td.h"

#define EXTEND_BYTES 256U

/* Puts a page's worth of data, or less and then zeros, where the module can copy it from. */
static enum tdxsim_result stage(struct tdxsim_td *td, const uint8_t *data, uint64_t size)
{
    if (size < PAGE_BYTES)
        PASS(vmm_expect(td->vmm, tdxsim_clear(td->vmm->sim, TDXSIM_ANY_LP, td->staging, PAGE_BYTES),
                        "MOVDIR64B"));
    return size ? vmm_write(td->vmm, td->staging, data, size) : TDXSIM_OK;
}

static enum tdxsim_result add_page(struct tdxsim_td *td, uint64_t gpa, const uint8_t *data,
                                   uint64_t size)
{
    struct slot *slot;
    uint64_t page;

    PASS(vmm_td_private_slot(td, gpa, 0, &slot));
    PASS(stage(td, data, size));
    PASS(vmm_td_alloc(td, &td->given, PAGE_BYTES, &page));
    PASS(VMM_CALL(td->vmm, .rax = TDXSIM_TDH_MEM_PAGE_ADD, .rcx = gpa, .rdx = td->tdr, .r8 = page,
                  .r9 = td->staging));
    slot->hpa = page;
    return TDXSIM_OK;
}

static void ask_to_extend(struct tdxsim_regs *regs, const struct tdxsim_td *td, uint64_t gpa)
{
    regs->rax = TDXSIM_TDH_MR_EXTEND;
    regs->rcx = gpa;
    regs->rdx = td->tdr;
}

/* Only a busy TDR is worth another attempt. */
static enum tdxsim_result extend_again(struct tdxsim_td *td, uint64_t gpa, uint64_t status)
{
    if (TDXSIM_STATUS_CODE(status) != TDXSIM_TDX_OPERAND_BUSY)
        return vmm_failed(td->vmm, TDXSIM_TDH_MR_EXTEND, status);
    return VMM_CALL(td->vmm, .rax = TDXSIM_TDH_MR_EXTEND, .rcx = gpa, .rdx = td->tdr);
}

/*
 * Most of a build's calls are these, so they go the shortest way. Each is set up one call ahead:
 * copying registers just after they were written stalls the real CPU. Meanwhile as many bytes at
 * `coming`, unless that is NULL, are fetched into its cache.
 */
static enum tdxsim_result extend(struct tdxsim_td *td, uint64_t gpa, uint64_t size,
                                 const uint8_t *coming)
{
    struct tdxsim_regs calls[2] = {0};
    unsigned next = 0;

    ask_to_extend(&calls[next], td, gpa);
    for (uint64_t at = gpa; at < gpa + size; at += EXTEND_BYTES) {
        struct tdxsim_regs *call = &calls[next];

        next = !next;
        ask_to_extend(&calls[next], td, at + EXTEND_BYTES);
        for (unsigned line = 0; coming && line < EXTEND_BYTES; line += LINE_BYTES)
            __builtin_prefetch(coming + (at - gpa) + line);

        enum tdxsim_result result = tdxsim_seamcall(td->vmm->sim, TDXSIM_ANY_LP, call);
        if (unlikely(result != TDXSIM_OK))
            return vmm_expect(td->vmm, result, "TDH.MR.EXTEND");
        if (unlikely(call->rax != TDXSIM_TDX_SUCCESS))
            PASS(extend_again(td, at, call->rax));
    }
    return TDXSIM_OK;
}

static enum tdxsim_result add_section(struct tdxsim_td *td, const struct tdxsim_section *section,
                                      enum tdxsim_measure_order order)
{
    bool measured = section->attributes & TDXSIM_SECTION_MR_EXTEND;

    for (uint64_t at = 0; at < section->memory_size; at += PAGE_BYTES) {
        uint64_t size = at < section->data_size ? min_u64(section->data_size - at, PAGE_BYTES) : 0;

        PASS(add_page(td, section->gpa + at, size ? (const uint8_t *)section->data + at : NULL,
                      size));

        bool more = at + 2 * PAGE_BYTES <= section->data_size;
        if (measured && order == TDXSIM_ORDER_PAGE)
            PASS(extend(td, section->gpa + at, PAGE_BYTES,
                        more ? (const uint8_t *)section->data + at + PAGE_BYTES : NULL));
    }
    if (measured && order == TDXSIM_ORDER_SECTION)
        PASS(extend(td, section->gpa, section->memory_size, NULL));
    return TDXSIM_OK;
}

enum tdxsim_result vmm_td_load(struct tdxsim_td *td, const struct tdxsim_firmware *firmware,
                               enum tdxsim_measure_order order)
{
    const struct tdxsim_section *section;

    for (unsigned i = 0; (section = tdxsim_firmware_section(firmware, i)); i++) {
        if (!(section->attributes & TDXSIM_SECTION_PAGE_AUG))
            PASS(add_section(td, section, order));
    }
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_td_add(struct tdxsim_td *td, uint64_t gpa, const void *data,
                                 uint64_t size, bool measure)
{
    const struct tdxsim_section section = {
        .attributes = measure ? TDXSIM_SECTION_MR_EXTEND : 0,
        .gpa = gpa,
        .memory_size = size < BIT(52) ? align_up(size, PAGE_BYTES) : size,
        .data_size = data ? size : 0,
        .data = data,
    };

    NEED(NULL, td);
    PASS(vmm_td_check_range(td, gpa, section.memory_size));
    RETURN_IN_TURN(td, add_section(td, &section, TDXSIM_ORDER_PAGE));
}

enum tdxsim_result tdxsim_td_finalize(struct tdxsim_td *td)
{
    NEED(NULL, td);
    return VMM_CALL(td->vmm, .rax = TDXSIM_TDH_MR_FINALIZE, .rcx = td->tdr);
}
