/* Runs a trial on the interpreter, with page tables that map the arena and nothing else. */
#include <stdlib.h>

#include "cpu/insn.h"
#include "cpu/x86/code.h"
#include "cpu/x86/page_table.h"
#include "image/trial.h"
#include "sim/platform.h"
#include "support/support.h"

#define ARENA_HPA  (16 * MIB)
#define TABLES_HPA (32 * MIB)
#define HLT        0xF4
#define LIMIT      100000

struct interpreted {
    struct tdxsim *sim;
    struct x86_program program;
    struct x86 *x;
    uint8_t cached[PAGE_BYTES]; /* Never run: a trial's code is decoded as it is fetched. */
};

static void store(struct interpreted *cpu, uint64_t hpa, const void *from, size_t size)
{
    assert_ok(cpu->sim, tdxsim_dma_write(cpu->sim, hpa, from, size));
}

/* Below 2 GiB only the lowest tables can differ between pages, and the arena needs two at most. */
static void map_page(struct interpreted *cpu, uint64_t address, uint64_t hpa)
{
    uint64_t table = TABLES_HPA;

    for (unsigned level = PAGING_LEVELS; level-- > 0;) {
        uint64_t number = level * 2 + address / level_bytes(level) % 2;
        uint64_t next = level ? TABLES_HPA + number * PAGE_BYTES : hpa;
        uint64_t entry = next | PTE_PRESENT | PTE_WRITABLE;

        store(cpu, pte_hpa(table, address, level), &entry, sizeof(entry));
        table = next;
    }
}

struct interpreted *interpreted_start(uint64_t arena)
{
    struct interpreted *cpu = calloc(1, sizeof(*cpu));

    assert_non_null(cpu);
    assert_ok(NULL,
              tdxsim_create(&TDXSIM_CONFIG(.flags = TDXSIM_IGNORE_ENVIRONMENT), &cpu->sim, NULL));
    assert_ok(cpu->sim,
              tdxsim_set_register(cpu->sim, 0, TDXSIM_REG_XCR0, XCR0_X87 | XCR0_SSE | XCR0_AVX));
    for (uint64_t offset = 0; offset < ARENA_BYTES; offset += PAGE_BYTES)
        map_page(cpu, arena + offset, ARENA_HPA + offset);
    cpu->program.code = x86_code_create(cpu->cached, 4 * GIB, PAGE_BYTES);
    cpu->x = x86_create(machine_lp(cpu->sim->machine, 0), &cpu->program);
    assert_true(cpu->program.code && cpu->x);
    cpu->x->cr3 = TABLES_HPA;
    return cpu;
}

void interpreted_stop(struct interpreted *cpu)
{
    x86_destroy(cpu->x);
    x86_code_destroy(cpu->program.code);
    tdxsim_destroy(cpu->sim);
    free(cpu);
}

/* Writes the code, and returns the offset at which it starts. */
static uint64_t load_code(struct interpreted *cpu, const struct trial *trial, bool warm)
{
    struct __attribute__((packed)) touch {
        uint8_t not_byte_at[3];
        uint32_t address;
    };
    uint8_t code[CODE_OFFSET + sizeof(trial->code) + 1] = {0};
    uint64_t start = CODE_OFFSET;

    for (unsigned page = 1; warm && page < ARENA_BYTES / PAGE_BYTES; page++) {
        struct touch touch = {{0xF6, 0x14, 0x25},
                              trial->arena + page * PAGE_BYTES + PAGE_BYTES / 2};

        start -= sizeof(touch);
        memcpy(code + start, &touch, sizeof(touch));
    }
    memcpy(code + CODE_OFFSET, trial->code, trial->code_size);
    code[CODE_OFFSET + trial->code_size] = HLT;
    store(cpu, ARENA_HPA, code, sizeof(code));
    return start;
}

void interpreted_run(struct interpreted *cpu, const struct trial *trial, bool warm,
                     struct cpu_state *after)
{
    struct x86 *x = cpu->x;

    x->rip = trial->arena + load_code(cpu, trial, warm);
    store(cpu, ARENA_HPA + FIELD_OFFSET, trial->before.field, FIELD_BYTES);
    memcpy(x->gpr, trial->before.gpr, sizeof(after->gpr));
    memcpy(cpu_vectors(x->lp), trial->before.ymm, sizeof(after->ymm));
    x86_set_rflags(x, trial->before.rflags);

    /* There is no IDT, so any fault ends as a triple one. */
    enum x86_stop stop = x86_run(x, LIMIT);

    assert_true(stop == X86_HALTED || stop == X86_TRIPLE_FAULT);
    after->fault = stop == X86_HALTED ? NO_FAULT : x->cause.vector;
    after->rflags = x86_rflags(x);
    memcpy(after->gpr, x->gpr, sizeof(after->gpr));
    memcpy(after->ymm, cpu_vectors(x->lp), sizeof(after->ymm));
    assert_ok(cpu->sim,
              tdxsim_dma_read(cpu->sim, ARENA_HPA + FIELD_OFFSET, after->field, FIELD_BYTES));
}
