import { randomUUID } from 'node:crypto';
import { addLogFields, createUserHook, UnauthorizedError, useBearerToken } from 'hookscope';
import { jwtVerify, SignJWT } from 'jose';

const secret = new TextEncoder().encode(process.env.JWT_SECRET || randomUUID());

export function signToken(userId: string): Promise<string> {
  return new SignJWT({ sub: userId })
    .setProtectedHeader({ alg: 'HS256' })
    .setExpirationTime('1h')
    .sign(secret);
}

export const { useUserOrThrow, updateUser } = createUserHook(async () => {
  const token = useBearerToken();
  if (!token) return undefined;
  const checks = { algorithms: ['HS256'], requiredClaims: ['sub', 'exp'] };
  const { payload } = await jwtVerify(token, secret, checks).catch((cause: unknown) => {
    throw new UnauthorizedError('The bearer token is invalid or has expired.', { cause });
  });
  addLogFields({ userId: payload.sub });
  return { id: payload.sub! };
});
