/* The image core, on a module of our own: its address space, exceptions, memory and reports. */
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>

#include "cpu/insn.h"
#include "cpu/x86/page_table.h"
#include "cpu/x86/paging.h"
#include "image/toy.h"
#include "seam/image/image.h"
#include "sim/image.h"
#include "sim/platform.h"

#define PAGE       (64 * MIB) /* Of ordinary RAM. */
#define READ_WRITE (PTE_PRESENT | PTE_WRITABLE | PTE_NO_EXECUTE)
#define SECRET     UINT64_C(0x5EC2E75EC2E75EC2)

static int set_up(void **state)
{
    *state = toy_create(NULL);
    return 0;
}

static int tear_down(void **state)
{
    tdxsim_destroy(*state);
    return 0;
}

static struct tdxsim_platform_info info_of(struct tdxsim *sim)
{
    struct tdxsim_platform_info info = {.size = sizeof(info)};

    assert_ok(sim, tdxsim_platform_info(sim, &info));
    return info;
}

static uint64_t host_load(struct tdxsim *sim, uint64_t hpa)
{
    uint64_t value;

    assert_ok(sim, tdxsim_read(sim, 0, hpa, &value, sizeof(value)));
    return value;
}

static struct tdxsim_regs expect_exception(struct tdxsim *sim, uint64_t leaf, uint64_t rcx,
                                           unsigned vector, uint32_t error_code)
{
    struct tdxsim_regs out = SEAMCALL(sim, 0, .rax = leaf, .rcx = rcx);

    assert_int_equal(out.rax, TOY_CAUGHT | vector);
    assert_int_equal(out.rcx, error_code);
    return out;
}

/* The module's handler does not run. */
static void expect_machine_check(struct tdxsim *sim, uint64_t leaf, uint64_t rcx, const char *cause)
{
    assert_result(sim, tdxsim_seamcall(sim, 0, REGS(.rax = leaf, .rcx = rcx)), TDXSIM_SHUTDOWN);
    assert_contains(tdxsim_why(sim), cause);
}

static bool within(uint64_t address, struct tdxsim_range range)
{
    return address - range.base < range.size;
}

/* ---- The loader ---- */

static void sysinfo_describes_the_platform_and_the_module(void **state)
{
    struct tdxsim *sim = *state;
    struct tdxsim_platform_info info = info_of(sim);
    struct sysinfo_table table = toy_sysinfo(sim);
    struct toy_places places = toy_where(sim, 0);

    assert_true(sim_runs_image(sim));
    assert_int_equal(table.lp_count, info.lp_count);
    assert_int_equal(table.package_count, info.package_count);
    assert_memory_equal(table.cmrs, info.cmrs, info.cmr_count * sizeof(info.cmrs[0]));
    assert_int_equal(table.seam_status, SEAM_STATUS_LOADED);
    assert_int_equal(table.module_hv, TOY_HANDOFF_VERSION);
    assert_int_equal(table.handoff_pages + 1, 128);
    assert_true(within(places.entry, table.code));
    assert_int_equal(places.relocated_entry, places.entry);
}

static void each_lp_has_the_stack_and_data_of_its_x2apic_id(void **state)
{
    struct tdxsim *sim = *state;
    struct sysinfo_table table = toy_sysinfo(sim);
    uint64_t stack_size = (table.stack_pages + 1) * PAGE_BYTES;
    uint64_t first_local = table.data.base + (table.handoff_pages + 1) * PAGE_BYTES;

    for (unsigned lp = 0; lp < table.lp_count; lp++) {
        struct tdxsim_lp_info info = {.size = sizeof(info)};
        struct toy_places places = toy_where(sim, lp);

        assert_ok(sim, tdxsim_lp_info(sim, lp, &info));
        assert_int_equal(places.rsp, table.stacks.base +
                                         info.x2apic_id * (stack_size + PAGE_BYTES) + stack_size -
                                         8);
        assert_int_equal(places.local,
                         first_local + info.x2apic_id * (table.local_pages + 1) * PAGE_BYTES);
        toy_store(sim, lp, places.local, SECRET + lp);
    }
    for (unsigned lp = 0; lp < table.lp_count; lp++)
        assert_int_equal(toy_load(sim, 0, toy_where(sim, lp).local), SECRET + lp);
}

static void each_region_has_only_the_rights_that_it_needs(void **state)
{
    struct tdxsim *sim = *state;
    struct sysinfo_table table = toy_sysinfo(sim);
    struct toy_places places = toy_where(sim, 0);
    uint64_t data_end = table.data.base + table.data.size;

    expect_exception(sim, TOY_STORE, places.entry, VECTOR_PF, PF_ERROR_PRESENT | PF_ERROR_WRITE);
    expect_exception(sim, TOY_STORE, places.sysinfo, VECTOR_PF, PF_ERROR_PRESENT | PF_ERROR_WRITE);
    expect_exception(sim, TOY_JUMP, places.local, VECTOR_PF, PF_ERROR_PRESENT | PF_ERROR_FETCH);
    expect_exception(sim, TOY_LOAD, table.keyholes.base, VECTOR_PF, 0);
    assert_int_equal(toy_load(sim, 0, data_end - 8), 0);

    /* A store that runs off the end reports the page that is missing, and changes neither. */
    struct tdxsim_regs out = SEAMCALL(sim, 0, .rax = TOY_STORE, .rcx = data_end - 4, .rdx = SECRET);

    assert_int_equal(out.rax, TOY_CAUGHT | VECTOR_PF);
    assert_int_equal(out.rdx, data_end);
    assert_int_equal(toy_load(sim, 0, data_end - 8), 0);
}

/* ---- Memory ---- */

static void a_keyhole_shows_the_page_that_its_entry_names(void **state)
{
    struct tdxsim *sim = *state;
    uint64_t keyhole = toy_map(sim, 5, PAGE | READ_WRITE);

    toy_store(sim, 0, keyhole + 8, SECRET);
    assert_int_equal(host_load(sim, PAGE + 8), SECRET);
    assert_ok(sim, tdxsim_fill(sim, 0, PAGE, 0x11, PAGE_BYTES));
    assert_int_equal(toy_load(sim, 0, keyhole + 8), UINT64_C(0x1111111111111111));

    toy_map(sim, 5, (PAGE + PAGE_BYTES) | PTE_PRESENT);
    assert_int_equal(toy_load(sim, 0, keyhole + 8), 0);
    expect_exception(sim, TOY_STORE, keyhole, VECTOR_PF, PF_ERROR_PRESENT | PF_ERROR_WRITE);
}

/* Has the module give a private KeyID a random key. Returns the address bits that select it. */
static uint64_t program_private_key(struct tdxsim *sim)
{
    struct tdxsim_platform_info info = info_of(sim);
    uint64_t random_key = 1, xts_128_with_integrity = BIT(9);
    uint64_t program = toy_where(sim, 0).local;

    toy_store(sim, 0, program,
              info.first_private_keyid | (random_key | xts_128_with_integrity) << 16);
    assert_int_equal(toy_call(sim, 0, TOY_PCONFIG, program, 0).rcx, 0);
    return (uint64_t)info.first_private_keyid << info.keyid_shift;
}

static void a_private_keyid_in_an_entry_encrypts_and_owns_the_line(void **state)
{
    struct tdxsim *sim = *state;
    uint64_t keyhole = toy_map(sim, 0, program_private_key(sim) | PAGE | READ_WRITE);
    struct tdxsim_line line;

    toy_call(sim, 0, TOY_FILL, keyhole, SECRET);
    assert_int_equal(toy_load(sim, 0, keyhole + 56), SECRET);
    assert_ok(sim, tdxsim_probe(sim, PAGE, &line));
    assert_int_equal(line.owner, 1);
    assert_null(memmem(line.ciphertext, sizeof(line.ciphertext), &(uint64_t){SECRET}, 8));

    /* The host overwrites it, and the module cannot take that for its own data. */
    assert_ok(sim, tdxsim_clear(sim, 0, PAGE, LINE_BYTES));
    expect_machine_check(sim, TOY_LOAD, keyhole, "last written under a shared KeyID");
}

static void poison_is_a_machine_check_even_on_a_page_in_the_tlb(void **state)
{
    struct tdxsim *sim = *state;
    uint64_t keyhole = toy_map(sim, 0, PAGE | READ_WRITE);

    toy_store(sim, 0, keyhole, SECRET);
    assert_ok(sim, tdxsim_poison(sim, PAGE + LINE_BYTES));
    assert_int_equal(toy_load(sim, 0, keyhole), SECRET);
    expect_machine_check(sim, TOY_LOAD, keyhole + LINE_BYTES, "0x4000040 holds poison");
}

static uint64_t physical_address(struct tdxsim *sim, uint64_t address)
{
    uint64_t entry = vmcs_get(&machine_lp(sim->machine, 0)->state.transfer_vmcs, VMCS_HOST_CR3);

    for (unsigned level = PAGING_LEVELS; level-- > 0;) {
        uint64_t table = toy_map(sim, 1, (entry & PTE_ADDRESS) | PTE_PRESENT);

        entry = toy_load(sim, 0, pte_hpa(table, address, level));
    }
    return (entry & PTE_ADDRESS) + address % PAGE_BYTES;
}

static uint64_t answer(struct tdxsim *sim, unsigned lp)
{
    return toy_call(sim, lp, TOY_ANSWER, 0, 0).rcx;
}

/* Has LP 0 add one to the immediate of TOY_ANSWER, through a keyhole. */
static void patch_answer(struct tdxsim *sim)
{
    uint64_t hpa = physical_address(sim, toy_call(sim, 0, TOY_ANSWER, 0, 0).rdx);
    uint64_t place = toy_map(sim, 0, align_down(hpa, PAGE_BYTES) | READ_WRITE) + hpa % PAGE_BYTES;

    toy_store(sim, 0, place, toy_load(sim, 0, place) + 1);
}

static void changed_code_runs_on_every_lp_but_on_no_other_platform(void **state)
{
    struct tdxsim *sim = *state, *other = toy_create(sim->config.image);

    assert_int_equal(answer(sim, 1), TOY_CONSTANT);
    patch_answer(sim);
    assert_int_equal(answer(sim, 0), TOY_CONSTANT + 1);
    assert_int_equal(answer(sim, 1), TOY_CONSTANT + 1);
    assert_int_equal(answer(other, 0), TOY_CONSTANT);
    tdxsim_destroy(other);
}

static void poison_in_code_that_has_run_before_is_noticed(void **state)
{
    struct tdxsim *sim = *state;
    uint64_t immediate = toy_call(sim, 0, TOY_ANSWER, 0, 0).rdx;

    assert_ok(sim, tdxsim_poison(sim, physical_address(sim, immediate)));
    expect_machine_check(sim, TOY_ANSWER, 0, "holds poison");
}

static void a_restore_brings_back_data_mappings_code_and_a_dead_module(void **state)
{
    struct tdxsim *sim = *state;
    uint64_t local = toy_where(sim, 0).local, keyhole = toy_map(sim, 0, PAGE | READ_WRITE);
    struct tdxsim_snapshot *snapshot;

    toy_store(sim, 0, local, 1);
    toy_store(sim, 0, keyhole, SECRET);
    assert_ok(sim, tdxsim_snapshot_take(sim, &snapshot));
    for (unsigned round = 0; round < 2; round++) {
        toy_store(sim, 0, local, 2);
        toy_store(sim, 0, keyhole, 3);
        patch_answer(sim);
        assert_int_equal(answer(sim, 0), TOY_CONSTANT + 1);
        assert_result(sim, tdxsim_seamcall(sim, 0, REGS(.rax = TOY_CRASH)), TDXSIM_SHUTDOWN);

        assert_ok(sim, tdxsim_snapshot_restore(sim, snapshot));
        assert_int_equal(toy_load(sim, 0, local), 1);
        assert_int_equal(toy_load(sim, 0, keyhole), SECRET);
        assert_int_equal(answer(sim, 0), TOY_CONSTANT);
    }
}

#define INCREMENTS 100000

struct counter {
    struct tdxsim *sim;
    unsigned lp;
    uint64_t address;
    enum tdxsim_result result;
};

static void *count(void *arg)
{
    struct counter *c = arg;

    c->result = tdxsim_seamcall(c->sim, c->lp,
                                REGS(.rax = TOY_COUNT, .rcx = c->address, .rdx = INCREMENTS));
    return NULL;
}

static void locked_instructions_are_atomic_between_threads(void **state)
{
    struct tdxsim *sim = *state;
    uint64_t address = toy_where(sim, 0).local;
    struct counter counters[4];
    pthread_t threads[COUNT_OF(counters)];

    for (unsigned lp = 0; lp < COUNT_OF(counters); lp++) {
        counters[lp] = (struct counter){sim, lp, address};
        assert_int_equal(pthread_create(&threads[lp], NULL, count, &counters[lp]), 0);
    }
    for (unsigned lp = 0; lp < COUNT_OF(counters); lp++) {
        pthread_join(threads[lp], NULL);
        assert_ok(sim, counters[lp].result);
    }
    assert_int_equal(toy_load(sim, 0, address), COUNT_OF(counters) * INCREMENTS);
}

/* ---- Exceptions and reports ---- */

static void the_modules_own_handler_takes_its_exceptions(void **state)
{
    struct tdxsim *sim = *state;
    const uint8_t div_rcx[] = {0x48, 0xF7, 0xF1}, int3 = 0xCC;
    uint64_t code;

    assert_int_equal(toy_call(sim, 0, TOY_DIVIDE, 42, 6).rcx, 7);
    code = toy_load(sim, 0, expect_exception(sim, TOY_DIVIDE, 42, VECTOR_DE, 0).r8);
    assert_memory_equal(&code, div_rcx, sizeof(div_rcx));

    /* A trap reports the instruction after it. */
    code = toy_load(sim, 0, expect_exception(sim, TOY_TRAP, 0, VECTOR_BP, 0).r8 - 1);
    assert_int_equal((uint8_t)code, int3);

    assert_int_equal(expect_exception(sim, TOY_LOAD, 0x1234, VECTOR_PF, 0).rdx, 0x1234);
    expect_exception(sim, TOY_LOAD, BIT(47), VECTOR_GP, 0);
    expect_exception(sim, TOY_JUMP, BIT(47), VECTOR_GP, 0);
    expect_exception(sim, TOY_FILL, toy_where(sim, 0).local + 8, VECTOR_GP, 0);
}

static void msrs_are_those_of_the_lp(void **state)
{
    struct tdxsim *sim = *state;
    const uint32_t x2apic_id = 0x802, x2apic_eoi = 0x80B;
    struct tdxsim_lp_info info = {.size = sizeof(info)};

    assert_ok(sim, tdxsim_lp_info(sim, 3, &info));
    assert_int_equal(toy_call(sim, 3, TOY_RDMSR, x2apic_id, 0).rdx, info.x2apic_id);
    expect_exception(sim, TOY_RDMSR, x2apic_eoi, VECTOR_GP, 0); /* It is write-only. */
}

static void a_transaction_aborts_with_the_code_of_its_xabort(void **state)
{
    assert_int_equal(toy_call(*state, 0, TOY_ABORT, 0, 0).rcx, 0x5A000001);
}

static void expect_failure(struct tdxsim *sim, uint64_t leaf, const char *problem,
                           const char *place)
{
    char rip[32];

    snprintf(rip, sizeof(rip), "at RIP %#" PRIx64, toy_where(sim, 0).entry >> 12);
    assert_result(sim, tdxsim_seamcall(sim, 0, REGS(.rax = leaf)), TDXSIM_E_MODULE);
    assert_contains(tdxsim_last_error(sim), problem);
    assert_contains(tdxsim_last_error(sim), rip);
    assert_contains(tdxsim_last_error(sim), place);
    assert_result(sim, tdxsim_seamcall(sim, 1, REGS(.rax = TOY_WHERE)), TDXSIM_VMFAIL_INVALID);
}

static void an_unimplemented_instruction_gives_rip_symbol_bytes_and_caller(void **state)
{
    expect_failure(*state, TOY_SINE, "not implemented",
                   "(sine+0x8; d9 fe: fsin), called from entry+");
}

static void an_endless_loop_gives_rip_symbol_and_bytes(void **state)
{
    struct tdxsim *sim = *state;

    image_core_set_limit(sim->image_core, 50000);
    expect_failure(sim, TOY_SPIN, "endless loop", "(spin+0x4; eb fe: jmp");
    assert_in_range(tdxsim_interpreted_instructions(sim), 50000, 50100);
}

static void a_halt_is_reported_and_does_not_hang(void **state)
{
    expect_failure(*state, TOY_HALT, "halted", "(halt+0x4; f4: hlt)");
}

static void a_triple_fault_shuts_seam_down_and_names_the_first_fault(void **state)
{
    struct tdxsim *sim = *state;

    assert_result(sim, tdxsim_seamcall(sim, 0, REGS(.rax = TOY_CRASH)), TDXSIM_SHUTDOWN);
    assert_contains(tdxsim_why(sim), "after #UD");
    assert_contains(tdxsim_why(sim), "(crash+0x6; 0f 0b: ud2)");
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(sysinfo_describes_the_platform_and_the_module),
        TEST(each_lp_has_the_stack_and_data_of_its_x2apic_id),
        TEST(each_region_has_only_the_rights_that_it_needs),
        TEST(a_keyhole_shows_the_page_that_its_entry_names),
        TEST(a_private_keyid_in_an_entry_encrypts_and_owns_the_line),
        TEST(poison_is_a_machine_check_even_on_a_page_in_the_tlb),
        TEST(changed_code_runs_on_every_lp_but_on_no_other_platform),
        TEST(poison_in_code_that_has_run_before_is_noticed),
        TEST(a_restore_brings_back_data_mappings_code_and_a_dead_module),
        TEST(locked_instructions_are_atomic_between_threads),
        TEST(the_modules_own_handler_takes_its_exceptions),
        TEST(msrs_are_those_of_the_lp),
        TEST(a_transaction_aborts_with_the_code_of_its_xabort),
        TEST(an_unimplemented_instruction_gives_rip_symbol_bytes_and_caller),
        TEST(an_endless_loop_gives_rip_symbol_and_bytes),
        TEST(a_halt_is_reported_and_does_not_hang),
        TEST(a_triple_fault_shuts_seam_down_and_names_the_first_fault),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
