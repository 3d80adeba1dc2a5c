/* The layouts that programs built against 0.1 rely on. Rows are added here, and never changed. */
#include "support/support.h"

#include <tdxsim/base.h>
#include <tdxsim/catalog.h>
#include <tdxsim/check.h>
#include <tdxsim/device.h>
#include <tdxsim/dump.h>
#include <tdxsim/fault.h>
#include <tdxsim/firmware.h>
#include <tdxsim/fuzz.h>
#include <tdxsim/ghci.h>
#include <tdxsim/guest.h>
#include <tdxsim/host.h>
#include <tdxsim/image.h>
#include <tdxsim/migrate.h>
#include <tdxsim/platform.h>
#include <tdxsim/quote.h>
#include <tdxsim/race.h>
#include <tdxsim/run.h>
#include <tdxsim/status.h>
#include <tdxsim/step.h>
#include <tdxsim/stepping.h>
#include <tdxsim/tdxsim.h>
#include <tdxsim/trace.h>
#include <tdxsim/trap.h>
#include <tdxsim/update.h>
#include <tdxsim/vmm.h>

struct fact {
    const char *what;
    size_t actual, released;
    bool may_grow;
};

// clang-format off
#define FIXED(type, size)        {"the size of " #type, sizeof(struct tdxsim_##type), size}
#define GROWS(type, size)        {"the size of " #type, sizeof(struct tdxsim_##type), size, true}
#define AT(type, member, offset) {#type "." #member, offsetof(struct tdxsim_##type, member), offset}

static const struct fact facts[] = {
    FIXED(error, 1024), AT(error, code, 0), AT(error, message, 4),
    FIXED(regs, 128), AT(regs, rax, 0), AT(regs, rsp, 32), AT(regs, r15, 120), AT(regs, gpr, 0),
    FIXED(cpuid, 16), AT(cpuid, eax, 0), AT(cpuid, ebx, 4), AT(cpuid, ecx, 8), AT(cpuid, edx, 12),
    FIXED(range, 16), AT(range, base, 0), AT(range, size, 8),
    FIXED(operand_info, 16), AT(operand_info, name, 0), AT(operand_info, reg, 8),
        AT(operand_info, kind, 12),
    FIXED(leaf_info, 56), AT(leaf_info, name, 0), AT(leaf_info, summary, 8),
        AT(leaf_info, number, 16), AT(leaf_info, max_version, 24), AT(leaf_info, extension, 28),
        AT(leaf_info, provisional, 32), AT(leaf_info, scope, 36), AT(leaf_info, inputs, 40),
        AT(leaf_info, outputs, 48),
    FIXED(field_info, 152), AT(field_info, name, 0), AT(field_info, id, 8),
        AT(field_info, count, 16), AT(field_info, elements, 18), AT(field_info, element_size, 19),
        AT(field_info, stride, 20), AT(field_info, vm, 21), AT(field_info, read_mask, 24),
        AT(field_info, write_mask, 88),
    FIXED(place, 40), AT(place, function, 0), AT(place, file, 8), AT(place, object, 16),
        AT(place, offset, 24), AT(place, line, 32),
    FIXED(call_site, 24), AT(call_site, title, 0), AT(call_site, places, 8),
        AT(call_site, place_count, 16),
    FIXED(finding, 64), AT(finding, check, 0), AT(finding, summary, 8), AT(finding, text, 16),
        AT(finding, tdr, 24), AT(finding, address, 32), AT(finding, offender, 40),
        AT(finding, giver, 48), AT(finding, related, 56),
    GROWS(checker, 32), AT(checker, size, 0), AT(checker, ignore, 4), AT(checker, on_finding, 8),
        AT(checker, arg, 16), AT(checker, max_faults, 24), AT(checker, print, 28),
    GROWS(exposure, 408), AT(exposure, size, 0), AT(exposure, ever, 4), AT(exposure, mask, 8),
        AT(exposure, needless, 12), AT(exposure, calls, 16), AT(exposure, regs, 24),
        AT(exposure, xmm, 152),
    FIXED(line, 72), AT(line, ciphertext, 0), AT(line, mac, 64), AT(line, owner, 68),
        AT(line, poison, 69),
    GROWS(fault, 56), AT(fault, size, 0), AT(fault, kind, 4), AT(fault, leaf, 8),
        AT(fault, nth, 16), AT(fault, count, 20), AT(fault, rate, 24), AT(fault, seed, 32),
        AT(fault, address, 40), AT(fault, operand, 48),
    FIXED(section, 40), AT(section, type, 0), AT(section, attributes, 4), AT(section, gpa, 8),
        AT(section, memory_size, 16), AT(section, data_size, 24), AT(section, data, 32),
    GROWS(fuzz_config, 40), AT(fuzz_config, size, 0), AT(fuzz_config, faults, 4),
        AT(fuzz_config, poison, 8), AT(fuzz_config, ranges, 24), AT(fuzz_config, range_count, 32),
    FIXED(frame, 40), AT(frame, vector, 0), AT(frame, error_code, 4), AT(frame, rip, 8),
        AT(frame, rflags, 16), AT(frame, regs, 24), AT(frame, insn, 32),
    GROWS(program, 56), AT(program, size, 0), AT(program, vm, 4), AT(program, main, 8),
        AT(program, on_ve, 16), AT(program, on_exception, 24), AT(program, on_interrupt, 32),
        AT(program, arg, 40), AT(program, stack_size, 48), AT(program, time_slice, 52),
    FIXED(coverage, 16), AT(coverage, reached, 0), AT(coverage, total, 8),
    GROWS(migtd_config, 16), AT(migtd_config, size, 0), AT(migtd_config, min_svn, 4),
        AT(migtd_config, name, 8),
    FIXED(transport, 24), AT(transport, send, 0), AT(transport, receive, 8), AT(transport, arg, 16),
    GROWS(progress, 72), AT(progress, size, 0), AT(progress, phase, 4), AT(progress, td, 8),
        AT(progress, pages, 16), AT(progress, pages_left, 24), AT(progress, faults, 32),
        AT(progress, bundles, 40), AT(progress, bytes_sent, 48), AT(progress, bytes_received, 56),
        AT(progress, round, 64), AT(progress, active, 68), AT(progress, waiting, 69),
    GROWS(migration_config, 72), AT(migration_config, size, 0), AT(migration_config, flags, 4),
        AT(migration_config, migtd, 8), AT(migration_config, transport, 16),
        AT(migration_config, on_progress, 40), AT(migration_config, arg, 48),
        AT(migration_config, streams, 56), AT(migration_config, bundle_pages, 60),
        AT(migration_config, max_rounds, 64), AT(migration_config, settle_pages, 68),
    GROWS(config, 64), AT(config, size, 0), AT(config, flags, 4), AT(config, seed, 8),
        AT(config, profile, 16), AT(config, profile_json, 24), AT(config, module, 32),
        AT(config, trace, 40), AT(config, integrity, 48), AT(config, extensions, 52),
        AT(config, image, 56),
    GROWS(platform_info, 72), AT(platform_info, size, 0), AT(platform_info, lp_count, 4),
        AT(platform_info, package_count, 8), AT(platform_info, integrity, 12),
        AT(platform_info, extensions, 16), AT(platform_info, keyid_shift, 20),
        AT(platform_info, first_private_keyid, 24), AT(platform_info, private_keyid_count, 28),
        AT(platform_info, ram_count, 32), AT(platform_info, cmr_count, 36),
        AT(platform_info, ram, 40), AT(platform_info, cmrs, 48), AT(platform_info, profile, 56),
        AT(platform_info, module, 64),
    GROWS(lp_info, 16), AT(lp_info, size, 0), AT(lp_info, package, 4), AT(lp_info, x2apic_id, 8),
        AT(lp_info, in_guest, 12),
    FIXED(quote_body, 584), AT(quote_body, tee_tcb_svn, 0), AT(quote_body, mrseam, 16),
        AT(quote_body, mrsignerseam, 64), AT(quote_body, seam_attributes, 112),
        AT(quote_body, attributes, 120), AT(quote_body, xfam, 128), AT(quote_body, mrtd, 136),
        AT(quote_body, mrconfigid, 184), AT(quote_body, mrowner, 232),
        AT(quote_body, mrownerconfig, 280), AT(quote_body, rtmr, 328),
        AT(quote_body, reportdata, 520),
    GROWS(collateral_config, 32), AT(collateral_config, size, 0),
        AT(collateral_config, revoke_pck, 4), AT(collateral_config, tcb_status, 8),
        AT(collateral_config, issued, 16), AT(collateral_config, next_update, 24),
    FIXED(quote_request, 24), AT(quote_request, version, 0), AT(quote_request, status, 8),
        AT(quote_request, in_size, 16), AT(quote_request, out_size, 20),
    GROWS(hold, 24), AT(hold, size, 0), AT(hold, operand, 4), AT(hold, nth, 8), AT(hold, insn, 16),
    FIXED(task, 16), AT(task, run, 0), AT(task, arg, 8),
    GROWS(schedule, 40), AT(schedule, size, 0), AT(schedule, search, 4),
        AT(schedule, preemptions, 8), AT(schedule, byte_count, 12), AT(schedule, seed, 16),
        AT(schedule, replay, 24), AT(schedule, bytes, 32),
    FIXED(mutex, 8), AT(mutex, owner, 0),
    FIXED(access, 32), AT(access, vcpu, 0), AT(access, size, 4), AT(access, address, 8),
        AT(access, value, 16), AT(access, write, 24),
    GROWS(run_ops, 96), AT(run_ops, size, 0), AT(run_ops, max_exits, 4), AT(run_ops, arg, 8),
        AT(run_ops, port, 16), AT(run_ops, mmio, 24), AT(run_ops, msr, 32), AT(run_ops, cpuid, 40),
        AT(run_ops, halt, 48), AT(run_ops, convert, 56), AT(run_ops, fatal_error, 64),
        AT(run_ops, hypercall, 72), AT(run_ops, interrupt, 80), AT(run_ops, quote, 88),
    GROWS(stop, 144), AT(stop, size, 0), AT(stop, reason, 4), AT(stop, exits, 8),
        AT(stop, regs, 16),
    GROWS(status_info, 56), AT(status_info, size, 0), AT(status_info, known, 4),
        AT(status_info, error, 5), AT(status_info, recoverable, 6), AT(status_info, fatal, 7),
        AT(status_info, host_hint, 8), AT(status_info, detail_kind, 12),
        AT(status_info, detail, 16), AT(status_info, detail_name, 24), AT(status_info, name, 32),
        AT(status_info, class_name, 40), AT(status_info, cause, 48),
    GROWS(insn, 72), AT(insn, size, 0), AT(insn, op, 4), AT(insn, length, 8), AT(insn, count, 12),
        AT(insn, address, 16), AT(insn, into, 24), AT(insn, from, 32), AT(insn, exit, 40),
        AT(insn, vectoring, 64), AT(insn, vectoring_error_code, 68),
    GROWS(guest_state, 40), AT(guest_state, size, 0), AT(guest_state, vm, 4),
        AT(guest_state, tdvpr, 8), AT(guest_state, rip, 16), AT(guest_state, event, 24),
        AT(guest_state, error_code, 28), AT(guest_state, vm_exits, 32),
    GROWS(replay, 88), AT(replay, size, 0), AT(replay, flags, 4), AT(replay, module, 8),
        AT(replay, on_mismatch, 16), AT(replay, on_start, 24), AT(replay, on_end, 32),
        AT(replay, arg, 40), AT(replay, text, 48), AT(replay, text_size, 56),
        AT(replay, passed, 64), AT(replay, failed, 72), AT(replay, last_line, 80),
    FIXED(trap_fault, 40), AT(trap_fault, sim, 0), AT(trap_fault, regs, 8), AT(trap_fault, rip, 16),
        AT(trap_fault, rflags, 24), AT(trap_fault, result, 32),
    GROWS(trap_config, 24), AT(trap_config, size, 0), AT(trap_config, on_fault, 8),
        AT(trap_config, arg, 16),
    GROWS(package_config, 24), AT(package_config, size, 0), AT(package_config, svn, 4),
        AT(package_config, handoff_version, 8), AT(package_config, min_handoff_version, 12),
        AT(package_config, module, 16),
    FIXED(package, 32), AT(package, sigstruct, 0), AT(package, sigstruct_size, 8),
        AT(package, pages, 16), AT(package, page_count, 24),
    GROWS(update_config, 16), AT(update_config, size, 0), AT(update_config, flags, 4),
        AT(update_config, fatal_config, 8),
    GROWS(td_config, 64), AT(td_config, size, 0), AT(td_config, vcpus, 4), AT(td_config, l2_vms, 8),
        AT(td_config, order, 12), AT(td_config, attributes, 16), AT(td_config, xfam, 24),
        AT(td_config, config_flags, 32), AT(td_config, initial_rcx, 40),
        AT(td_config, firmware, 48), AT(td_config, params, 56),
};
// clang-format on

static void structs_keep_their_released_layouts(void **state)
{
    (void)state;
    if (sizeof(void *) != 8)
        skip();
    for (const struct fact *fact = facts; fact < facts + sizeof(facts) / sizeof(*facts); fact++) {
        if (fact->may_grow ? fact->actual < fact->released : fact->actual != fact->released)
            fail_msg("%s is %zu, and was %zu", fact->what, fact->actual, fact->released);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(structs_keep_their_released_layouts)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
