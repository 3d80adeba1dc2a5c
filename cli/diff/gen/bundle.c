#include "diff/gen/bundle.h"

#include <string.h>

#include "diff/gen/audit.h"
#include "diff/gen/host.h"
#include "diff/gen/memory.h"
#include "diff/gen/operands.h"

#define MBMD_OPERAND TDXSIM_MBMD_BUFFER(AT_MBMD, TDXSIM_MBMD_ALIGN)

void bundle_list(struct world *w, struct bundle *bundle, const uint64_t *entries, unsigned count)
{
    unsigned spacing =
        chance(w->dice, 3) ? TDXSIM_MIG_LIST_ENTRIES / count : 1U + chance(w->dice, 10);

    bundle->leaf = TDXSIM_TDH_IMPORT_MEM;
    bundle->page_count = count;
    bundle->entry_count = count * spacing;
    memset(bundle->gpas, 0, sizeof(bundle->gpas));
    for (unsigned i = 0; i < count; i++) {
        bundle->entry_of[i] = i * spacing + below(w->dice, spacing);
        bundle->gpas[bundle->entry_of[i]] = entries[i];
    }
}

static uint64_t write_gpa_list(struct world *w, const struct bundle *bundle)
{
    host_write(w, AT_GPA_LIST, bundle->gpas, bundle->entry_count * sizeof(uint64_t));
    return TDXSIM_GPA_LIST(AT_GPA_LIST, bundle->entry_count);
}

void call_on_list(struct world *w, const struct td *td, uint64_t leaf, const struct bundle *bundle)
{
    seamcall(w, REGS(.rax = leaf, .rcx = write_gpa_list(w, bundle), .rdx = td->tdr));
    host_read(w, AT_GPA_LIST, NULL, PAGE);
}

/* Writes a list that has an address for each page of the bundle. */
static void write_addresses(struct world *w, const struct bundle *bundle, uint64_t at,
                            const uint64_t *addresses)
{
    bool is_memory = bundle->leaf == TDXSIM_TDH_IMPORT_MEM;
    unsigned count = is_memory ? bundle->entry_count : bundle->page_count;
    uint64_t list[TDXSIM_MIG_LIST_ENTRIES];

    for (unsigned i = 0; i < count; i++)
        list[i] = TDXSIM_PAGE_ENTRY_INVALID;
    for (unsigned i = 0; i < bundle->page_count; i++)
        list[is_memory ? bundle->entry_of[i] : i] = addresses[i];
    host_write(w, at, list, count * sizeof(*list));
}

static void usual_buffers(uint64_t *buffers)
{
    for (unsigned i = 0; i < MAX_BUNDLE_PAGES; i++)
        buffers[i] = AT_BUNDLE_PAGES + i * PAGE;
}

/* The call with one entry of a list made wrong, and all that it leaves behind. */
static void try_spoiled_list(struct world *w, const struct bundle *bundle, struct tdxsim_regs in)
{
    bool is_memory = bundle->leaf == TDXSIM_TDH_IMPORT_MEM;
    unsigned page = below(w->dice, bundle->page_count);
    uint64_t offset = sizeof(uint64_t) * (is_memory ? bundle->entry_of[page] : page);
    uint64_t list =
        is_memory ? ONE_OF(w->dice, AT_BUFFER_LIST, AT_GPA_LIST, AT_NEW_PAGE_LIST) : AT_BUFFER_LIST;
    uint64_t entry;
    struct detour detour;

    detour_begin(w, &detour);
    host_read(w, list + offset, &entry, sizeof(entry));
    if (list == AT_GPA_LIST)
        entry ^= ONE_OF(w->dice, any_bit(w->dice, 64), any_bit(w->dice, 12), BIT(52), BIT(53));
    else if (chance(w->dice, 25))
        entry ^= TDXSIM_PAGE_ENTRY_INVALID;
    else if (in.rax == TDXSIM_TDH_EXPORT_MEM && bundle->has_attributes)
        entry = spoil_within_ram(w, entry); /* The image's cipher then reads the buffer back. */
    else
        entry = list == AT_BUFFER_LIST ? spoil_buffer(w, entry) : spoil_page(w, entry);
    host_write(w, list + offset, &entry, sizeof(entry));
    seamcall(w, in);
    audit_call(w, &in);
    detour_end(w, &detour);
}

static struct tdxsim_regs call_with_lists(struct world *w, const struct bundle *bundle,
                                          struct tdxsim_regs in)
{
    while (bundle->page_count && chance(w->dice, w->now.noise) && is_live(w))
        try_spoiled_list(w, bundle, in);

    struct tdxsim_regs out = seamcall(w, in);
    audit_call(w, &in);
    return out;
}

static uint64_t importer_of(uint64_t leaf)
{
    switch (leaf) {
    case TDXSIM_TDH_EXPORT_STATE_IMMUTABLE:
        return TDXSIM_TDH_IMPORT_STATE_IMMUTABLE;
    case TDXSIM_TDH_EXPORT_STATE_TD:
        return TDXSIM_TDH_IMPORT_STATE_TD;
    case TDXSIM_TDH_EXPORT_STATE_VP:
        return TDXSIM_TDH_IMPORT_STATE_VP;
    case TDXSIM_TDH_EXPORT_TRACK:
        return TDXSIM_TDH_IMPORT_TRACK;
    default:
        return TDXSIM_TDH_EXPORT_ABORT;
    }
}

bool export_state(struct world *w, struct bundle *bundle, uint64_t leaf, uint64_t owner,
                  uint64_t stream)
{
    bool is_token = leaf == TDXSIM_TDH_EXPORT_TRACK || leaf == TDXSIM_TDH_IMPORT_ABORT;
    struct tdxsim_regs in = REGS(.rax = leaf, .rcx = owner, .r8 = MBMD_OPERAND, .r10 = stream);
    uint64_t buffers[MAX_BUNDLE_PAGES];

    bundle->leaf = importer_of(leaf);
    bundle->page_count = is_token ? 0 : MAX_BUNDLE_PAGES;
    if (!is_token) {
        usual_buffers(buffers);
        write_addresses(w, bundle, AT_BUFFER_LIST, buffers);
        in.r9 = TDXSIM_PAGE_LIST(AT_BUFFER_LIST, MAX_BUNDLE_PAGES);
    }

    struct tdxsim_regs out = call_with_lists(w, bundle, in);
    if (TDXSIM_STATUS_CODE(out.rax) & TDXSIM_STATUS_ERROR)
        return false;
    if (out.rdx < bundle->page_count)
        bundle->page_count = out.rdx;
    host_read(w, AT_MBMD, &bundle->mbmd, sizeof(bundle->mbmd));
    host_read(w, AT_BUNDLE_PAGES, bundle->pages, bundle->page_count * PAGE);
    return true;
}

static struct tdxsim_regs memory_operands(struct world *w, const struct bundle *bundle,
                                          const struct td *td)
{
    return REGS(.rcx = write_gpa_list(w, bundle) | bundle->has_attributes, .rdx = td->tdr,
                .r8 = MBMD_OPERAND, .r9 = AT_BUFFER_LIST, .r11 = AT_MACS, .r12 = AT_MACS + PAGE,
                .r14 = AT_L2_ATTRIBUTES);
}

bool export_memory(struct world *w, struct bundle *bundle, const struct td *td, uint64_t stream)
{
    uint64_t buffers[MAX_BUNDLE_PAGES];

    bundle->has_attributes = chance(w->dice, td->l2_vms ? 97 : 10);

    struct tdxsim_regs in = memory_operands(w, bundle, td);
    in.rax = TDXSIM_TDH_EXPORT_MEM;
    in.r10 = stream;
    usual_buffers(buffers);
    write_addresses(w, bundle, AT_BUFFER_LIST, buffers);

    struct tdxsim_regs out = call_with_lists(w, bundle, in);
    host_read(w, AT_MBMD, &bundle->mbmd, sizeof(bundle->mbmd));
    host_read(w, AT_GPA_LIST, bundle->gpas, sizeof(bundle->gpas));
    host_read(w, AT_L2_ATTRIBUTES, bundle->attributes, sizeof(bundle->attributes));
    host_read(w, AT_MACS, bundle->macs, sizeof(bundle->macs));
    host_read(w, AT_BUNDLE_PAGES, bundle->pages, bundle->page_count * PAGE);
    return is_status(out, TDXSIM_TDX_SUCCESS);
}

static bool import_memory(struct world *w, const struct bundle *bundle, struct td *td)
{
    bool in_place = chance(w->dice, 25);
    uint64_t buffers[MAX_BUNDLE_PAGES], new_pages[MAX_BUNDLE_PAGES];

    for (unsigned i = 0; i < bundle->page_count; i++) {
        uint64_t entry = bundle->gpas[bundle->entry_of[i]];

        if (TDXSIM_GPA_ENTRY_OP(entry) == TDXSIM_GPA_OP_MIGRATE)
            need_tables(w, td, TDXSIM_MIG_ADDRESS(entry), entry >> 6 & ALL_VMS);
    }
    usual_buffers(buffers);
    for (unsigned i = 0; i < bundle->page_count; i++) {
        new_pages[i] = fresh_page(w);
        if (in_place && w->now.dynamic_pamt && chance(w->dice, 80))
            add_pamt_pair(w, new_pages[i]);
        buffers[i] = in_place ? new_pages[i] : buffers[i];
        host_write(w, buffers[i], bundle->pages[i], PAGE);
    }
    write_addresses(w, bundle, AT_BUFFER_LIST, buffers);
    for (unsigned i = 0; i < bundle->page_count; i++) {
        if (TDXSIM_GPA_ENTRY_OP(bundle->gpas[bundle->entry_of[i]]) != TDXSIM_GPA_OP_MIGRATE)
            new_pages[i] |= maybe(w->dice, 50, TDXSIM_PAGE_ENTRY_INVALID);
    }
    write_addresses(w, bundle, AT_NEW_PAGE_LIST, new_pages);
    host_write(w, AT_MACS, bundle->macs, bundle->entry_count * sizeof(bundle->macs[0]));
    if (bundle->has_attributes)
        host_write(w, AT_L2_ATTRIBUTES, bundle->attributes, bundle->entry_count * sizeof(uint64_t));

    struct tdxsim_regs in = memory_operands(w, bundle, td);
    in.rax = TDXSIM_TDH_IMPORT_MEM;
    in.r10 = bundle->mbmd.migs_index;
    in.r13 = in_place ? TDXSIM_MIG_IN_PLACE : AT_NEW_PAGE_LIST;

    struct tdxsim_regs out = call_with_lists(w, bundle, in);

    /* No later export may take the TD's pages for its buffers. */
    usual_buffers(buffers);
    if (in_place)
        write_addresses(w, bundle, AT_BUFFER_LIST, buffers);
    return is_status(out, TDXSIM_TDX_SUCCESS);
}

bool import_bundle(struct world *w, const struct bundle *bundle, struct td *td, struct vcpu *vcpu)
{
    struct tdxsim_regs in = REGS(.rax = bundle->leaf, .rcx = vcpu ? vcpu->tdvpr : td->tdr,
                                 .r8 = MBMD_OPERAND, .r10 = bundle->mbmd.migs_index);
    uint64_t buffers[MAX_BUNDLE_PAGES];

    host_write(w, AT_MBMD, &bundle->mbmd, sizeof(bundle->mbmd));
    if (bundle->leaf == TDXSIM_TDH_IMPORT_MEM)
        return import_memory(w, bundle, td);
    if (bundle->page_count) {
        usual_buffers(buffers);
        write_addresses(w, bundle, AT_BUFFER_LIST, buffers);
        host_write(w, AT_BUNDLE_PAGES, bundle->pages, bundle->page_count * PAGE);
        in.r9 = TDXSIM_PAGE_LIST(AT_BUFFER_LIST, bundle->page_count);
    }
    return call_with_lists(w, bundle, in).rax == TDXSIM_TDX_SUCCESS;
}
