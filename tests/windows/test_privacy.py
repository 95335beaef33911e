"""The token must be private, because anyone who reads it can do all that the user can."""

import stat
import sys
from pathlib import Path

from quietwork_proto.paths import state_dir
from support.runtimes import open_workspace

if sys.platform == "win32":
    import win32api
    import win32security as security  # The `mcp` extra brings it.

    def open_to_all(folder):
        rules = security.ConvertStringSecurityDescriptorToSecurityDescriptor(
            "D:(A;OICI;FA;;;WD)", 1
        )
        security.SetFileSecurity(str(folder), security.DACL_SECURITY_INFORMATION, rules)

    def others_with_access(path):
        token = security.OpenProcessToken(win32api.GetCurrentProcess(), security.TOKEN_QUERY)
        user, _ = security.GetTokenInformation(token, security.TokenUser)
        rules = security.GetFileSecurity(str(path), security.DACL_SECURITY_INFORMATION)
        entries = rules.GetSecurityDescriptorDacl()
        named = [entries.GetAce(index)[-1] for index in range(entries.GetAceCount())]
        system = "S-1-5-18"
        allowed = {system, security.ConvertSidToStringSid(user)}
        return set(map(security.ConvertSidToStringSid, named)) - allowed

else:

    def open_to_all(folder):
        folder.chmod(0o777)

    def others_with_access(path):
        return stat.S_IMODE(path.stat().st_mode) & 0o077


async def test_the_token_is_private_even_in_a_folder_that_was_open_to_all(root):
    (state := state_dir(root)).mkdir(parents=True)
    open_to_all(state)
    assert others_with_access(state)
    async with open_workspace(root, brief=True) as runtime:
        token = Path(runtime.server.endpoint.token_file)
        for path in (state, token, state / "endpoint.json"):
            assert not others_with_access(path)
