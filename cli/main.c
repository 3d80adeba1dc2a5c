#include <stdio.h>

#include <tdxsim/base.h>

int main(void)
{
    puts("tdxsim " TDXSIM_VERSION_STRING);
    return 0;
}
