// The API from C++. libunwind has its own _Unwind_ functions, so exceptions are tried too.
#include <cstdio>
#include <memory>
#include <stdexcept>

#include <tdxsim/run.h>

static void check(tdxsim *sim, tdxsim_result result)
{
    if (result != TDXSIM_OK)
        throw std::runtime_error(tdxsim_last_error(sim));
}

static void guest_main(tdxsim_guest *guest, void *caught)
{
    try {
        tdxsim_guest_out(guest, 0x80, 1, 0);
        throw std::runtime_error("on the guest's own stack");
    } catch (const std::runtime_error &) {
        *static_cast<bool *>(caught) = true;
    }
}

int main()
{
    tdxsim_config config = TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE, .seed = 1);
    tdxsim *sim = nullptr;
    tdxsim_vmm *vmm = nullptr;
    tdxsim_td *td = nullptr;
    bool caught = false;
    tdxsim_program program =
        TDXSIM_PROGRAM(.main = guest_main, .on_ve = tdxsim_ghci_on_ve, .arg = &caught);

    check(sim, tdxsim_create(&config, &sim, nullptr));
    std::unique_ptr<tdxsim, decltype(&tdxsim_destroy)> platform(sim, tdxsim_destroy);
    check(sim, tdxsim_vmm_create(sim, &vmm));
    std::unique_ptr<tdxsim_vmm, decltype(&tdxsim_vmm_destroy)> host(vmm, tdxsim_vmm_destroy);
    check(sim, tdxsim_td_create(vmm, nullptr, &td));
    check(sim, tdxsim_td_finalize(td));
    check(sim, tdxsim_guest_attach(sim, tdxsim_td_tdvpr(td, 0), &program));
    check(sim, tdxsim_td_run(td, 0, 0, nullptr, nullptr));

    try {
        check(sim, tdxsim_td_finalize(td));
    } catch (const std::runtime_error &) {
        return caught ? 0 : 1;
    }
    std::puts("a second TDH.MR.FINALIZE succeeded");
    return 1;
}
