/*
 * The module's address space. The module works out where things are from SYSINFO, so the order
 * within each region is its to dictate; everything for LPs is indexed by x2APIC ID.
 */
#include "seam/image/loader.h"

#include <inttypes.h>

#include "cpu/x86/page_table.h"
#include "seam/image/sysinfo.h"

/* On hardware the signature structure gives these. They are ample for the releases so far. */
#define STACK_PAGES  8
#define LOCAL_PAGES  3
#define GLOBAL_PAGES 128

#define STACK_STRIDE    ((STACK_PAGES + 1) * PAGE_BYTES) /* The last page is the shadow stack. */
#define KEYHOLES_PER_LP 128

/* The page offsets keep the pages that are used most apart in the interpreter's TLB. */
#define REGION(number, pages)                                                                      \
    (UINT64_C(0xFFFF800000000000) + (number)*64 * GIB + (pages)*PAGE_BYTES)
#define STACKS_BASE          REGION(1, 256)
#define KEYHOLES_BASE        REGION(2, 0)
#define GLOBAL_BASE          REGION(3, 400) /* The rest of the data region comes before it. */
#define KEYHOLE_ENTRIES_BASE REGION(4, 340)
#define SYSINFO_BASE         REGION(5, 339)

#define TABLE      (PTE_PRESENT | PTE_WRITABLE | PTE_ACCESSED)
#define CODE       (PTE_PRESENT | PTE_ACCESSED)
#define READ_ONLY  (CODE | PTE_NO_EXECUTE)
#define READ_WRITE (READ_ONLY | PTE_WRITABLE | PTE_DIRTY)

#define TSS_SELECTOR          0x20
#define S_CET_SHADOW_STACK    BIT(0)
#define S_CET_BRANCH_TRACKING BIT(2)

/* A step that fails sets a flag, after which the rest do nothing. */
struct builder {
    struct mktme_port port;
    struct tdxsim_range free;
    uint64_t root_hpa;
    bool full;
    bool failed;
};

static bool stopped(const struct builder *b)
{
    return b->full || b->failed;
}

static uint64_t allocate(struct builder *b, uint64_t size)
{
    uint64_t hpa = b->free.base;

    b->full |= size > b->free.size;
    if (!b->full)
        b->free = (struct tdxsim_range){hpa + size, b->free.size - size};
    return hpa;
}

static void store(struct builder *b, uint64_t hpa, const void *from, size_t size)
{
    if (!stopped(b))
        b->failed = mktme_write(&b->port, hpa, from, size) != MKTME_OK;
}

/* The lowest-level page table for `address`, made if it is not there. */
static uint64_t page_table(struct builder *b, uint64_t address)
{
    uint64_t table = b->root_hpa;

    for (unsigned level = PAGING_LEVELS - 1; level > 0 && !stopped(b); level--) {
        uint64_t entry_hpa = pte_hpa(table, address, level), entry;

        b->failed = mktme_read(&b->port, entry_hpa, &entry, sizeof(entry)) != MKTME_OK;
        if (!(entry & PTE_PRESENT)) {
            entry = allocate(b, PAGE_BYTES) | TABLE;
            store(b, entry_hpa, &entry, sizeof(entry));
        }
        table = entry & PTE_ADDRESS;
    }
    return table;
}

static void map(struct builder *b, uint64_t address, uint64_t hpa, uint64_t size, uint64_t rights)
{
    for (uint64_t offset = 0; offset < size && !stopped(b); offset += PAGE_BYTES) {
        uint64_t entry = (hpa + offset) | rights;

        store(b, pte_hpa(page_table(b, address + offset), address + offset, 0), &entry,
              sizeof(entry));
    }
}

static void map_fresh(struct builder *b, uint64_t address, uint64_t size)
{
    map(b, address, allocate(b, size), size, READ_WRITE);
}

/* The module maps a page into a keyhole by writing the keyhole's own page-table entry. */
static void map_keyhole_entries(struct builder *b, const struct sysinfo_table *table)
{
    for (uint64_t offset = 0; offset < table->keyhole_entries.size; offset += PAGE_BYTES)
        map(b, KEYHOLE_ENTRIES_BASE + offset, page_table(b, KEYHOLES_BASE + offset * PTE_COUNT),
            PAGE_BYTES, READ_WRITE);
}

static uint64_t count_x2apic_ids(const struct machine *machine)
{
    uint64_t count = 0;

    for (unsigned i = 0; i < machine->lp_count; i++)
        count = max_u64(count, machine->lps[i].x2apic_id + UINT64_C(1));
    return count;
}

static void describe(const struct image *image, const struct hw_sysinfo *info, uint64_t ids,
                     struct sysinfo_table *table)
{
    uint64_t before_global = (info->handoff_pages + 1 + ids * LOCAL_PAGES) * PAGE_BYTES;
    uint64_t keyholes = ids * KEYHOLES_PER_LP;

    memset(table, 0, sizeof(*table));
    table->lp_count = info->lp_count;
    table->package_count = info->package_count;
    memcpy(table->package_fms, info->package_fms, sizeof(table->package_fms));
    table->smrr2_not_supported = info->smrr2_not_supported;
    table->tdx_without_integrity = info->tdx_without_integrity;
    memcpy(table->cmrs, info->cmrs, sizeof(table->cmrs));

    table->seam_status = SEAM_STATUS_LOADED;
    table->code = (struct tdxsim_range){IMAGE_CODE_BASE, image->elf.size};
    table->data = (struct tdxsim_range){GLOBAL_BASE - before_global,
                                        before_global + GLOBAL_PAGES * PAGE_BYTES};
    table->stacks = (struct tdxsim_range){STACKS_BASE, ids * STACK_STRIDE};
    table->keyholes = (struct tdxsim_range){KEYHOLES_BASE, keyholes * PAGE_BYTES};
    table->keyhole_entries = (struct tdxsim_range){
        KEYHOLE_ENTRIES_BASE, align_up(keyholes * sizeof(uint64_t), PAGE_BYTES)};
    table->stack_pages = STACK_PAGES - 1;
    table->local_pages = LOCAL_PAGES - 1;
    table->module_hv = info->module_hv;
    table->min_update_hv = info->min_update_hv;
    table->no_downgrade = info->no_downgrade;
    table->handoff_pages = info->handoff_pages;
}

enum tdxsim_result image_lay_out(const struct image *image, const struct seam_load *load,
                                 struct image_layout *layout, struct tdxsim_error *error)
{
    const struct machine *machine = load->machine;
    uint64_t ids = count_x2apic_ids(machine);
    uint64_t handoff_size = (load->sysinfo->handoff_pages + 1) * PAGE_BYTES;
    struct builder builder = {.free = load->free}, *b = &builder;
    struct sysinfo_table table;

    describe(image, load->sysinfo, ids, &table);
    mktme_port_init(&b->port, machine->mktme, 0);
    layout->root_hpa = b->root_hpa = allocate(b, PAGE_BYTES);
    layout->code = (struct tdxsim_range){allocate(b, image->elf.size), image->elf.size};
    layout->local_base = table.data.base + handoff_size;

    store(b, layout->code.base, image->elf.memory, image->elf.size);
    map(b, IMAGE_CODE_BASE, layout->code.base, image->elf.size, CODE);
    store(b, load->sysinfo_hpa, &table, sizeof(table));
    map(b, SYSINFO_BASE, load->sysinfo_hpa, PAGE_BYTES, READ_ONLY);
    map(b, table.data.base, load->handoff_hpa, handoff_size, READ_WRITE);
    map_fresh(b, layout->local_base, table.data.size - handoff_size);
    /* DEPARTURE: the shadow stacks stay unmapped, and so guard the stacks above them. */
    for (unsigned i = 0; i < machine->lp_count; i++)
        map_fresh(b, STACKS_BASE + machine->lps[i].x2apic_id * STACK_STRIDE,
                  STACK_PAGES * PAGE_BYTES);
    map_keyhole_entries(b, &table);

    if (b->full)
        return machine_error(error, TDXSIM_E_LIMIT,
                             "the %" PRIu64 " KiB free in the SEAM range cannot hold the module "
                             "with stacks and data for %" PRIu64 " x2APIC IDs",
                             load->free.size / KIB, ids);
    if (b->failed)
        return machine_error(error, TDXSIM_E_MEMORY, "out of memory while loading the module");
    return TDXSIM_OK;
}

void image_set_host_state(const struct image *image, const struct image_layout *layout,
                          struct lp *lp)
{
    uint64_t stack = STACKS_BASE + lp->x2apic_id * STACK_STRIDE;
    const struct {
        uint32_t field;
        uint64_t value;
    } state[] = {
        {VMCS_HOST_RIP, IMAGE_CODE_BASE + image->elf.entry},
        {VMCS_HOST_RSP, stack + STACK_PAGES * PAGE_BYTES - 8},
        {VMCS_HOST_SSP, stack + STACK_STRIDE - 8},
        {VMCS_HOST_FS_BASE, SYSINFO_BASE},
        {VMCS_HOST_GS_BASE, layout->local_base + lp->x2apic_id * PAGE_BYTES * LOCAL_PAGES},
        {VMCS_HOST_IDTR_BASE, image->idt},
        {VMCS_HOST_GDTR_BASE, image->idt ? image->idt + IMAGE_GDT_OFFSET : 0},
        {VMCS_HOST_CS_SELECTOR, X86_CODE_SELECTOR},
        {VMCS_HOST_SS_SELECTOR, X86_DATA_SELECTOR},
        {VMCS_HOST_FS_SELECTOR, X86_DATA_SELECTOR},
        {VMCS_HOST_GS_SELECTOR, X86_DATA_SELECTOR},
        {VMCS_HOST_TR_SELECTOR, TSS_SELECTOR},
        {VMCS_HOST_CR0, CR0_PE | CR0_ET | CR0_NE | CR0_WP | CR0_PG},
        {VMCS_HOST_CR3, layout->root_hpa},
        {VMCS_HOST_CR4, CR4_DE | CR4_PAE | CR4_PGE | CR4_OSFXSR | CR4_OSXMMEXCPT | CR4_VMXE |
                            CR4_FSGSBASE | CR4_OSXSAVE | CR4_SMEP | CR4_SMAP | CR4_CET},
        {VMCS_HOST_EFER, EFER_LME | EFER_LMA | EFER_NXE},
        {VMCS_HOST_PAT, PAT_RESET},
        {VMCS_HOST_S_CET, S_CET_SHADOW_STACK | S_CET_BRANCH_TRACKING},
    };

    for (size_t i = 0; i < COUNT_OF(state); i++)
        vmcs_set(lp->vmcs, state[i].field, state[i].value);
}
