/* libtdxsim: a simulated Intel TDX platform. This header brings in the core API. */
#ifndef TDXSIM_TDXSIM_H
#define TDXSIM_TDXSIM_H

#include <tdxsim/abi/constants.h>
#include <tdxsim/base.h>
#include <tdxsim/device.h>
#include <tdxsim/guest.h>
#include <tdxsim/host.h>
#include <tdxsim/platform.h>
#include <tdxsim/status.h>
#include <tdxsim/stepping.h>

#endif
